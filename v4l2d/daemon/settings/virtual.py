"""What defines a virtual camera, and virtual.json, which keeps those that are not transient."""

import json
from dataclasses import asdict, dataclass

from v4l2d import errors
from v4l2d.common.ids import is_virtual_id, looks_like_id
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.common.text import folded, is_control, quoted, skeleton

from .schema import FORMAT

SIDES, UIDS = range(2, LARGEST_SIDE + 1), range((1 << 32) - 1)
LOWEST_FPS, HIGHEST_FPS = 1, 240
_LONGEST_NAME = 64


@dataclass(frozen=True)
class VirtualSpec:
    name: str
    owner: int
    width: int = 1280
    height: int = 720
    fps: float = 30.0
    everyone: bool = False


def check_name(name: str) -> str:
    """Returns it without the spaces around it."""
    if any(character == "/" or is_control(character) for character in name):
        problem = "holds a slash or a control character"
    elif len(name := name.strip()) > _LONGEST_NAME:
        problem = f"has {len(name)} characters"
    elif not skeleton(name):
        problem = "has no letter, digit or symbol"
    elif folded(name) == "default":
        problem = "is reserved"
    elif looks_like_id(name):
        problem = "has the form of a device's id"
    else:
        return name
    raise errors.InvalidArgument(
        f'The name {quoted(name)} {problem}. Use up to {_LONGEST_NAME} characters of any script, as in "My screen".'
    )


def encode(cameras: dict[str, VirtualSpec]) -> bytes:
    document = {"format": FORMAT, "cameras": {device_id: asdict(spec) for device_id, spec in cameras.items()}}
    return json.dumps(document, indent=2, ensure_ascii=False).encode() + b"\n"


def decode(data: bytes) -> dict[str, VirtualSpec]:
    """By id. Raises ValueError, saying what is wrong. It skips unknown keys, which a later release may have added."""
    match json.loads(data):
        case {"format": number, "cameras": dict(cameras)} if number == FORMAT:
            return {device_id: _read(device_id, entry) for device_id, entry in cameras.items()}
    raise ValueError(f'it needs "format": {FORMAT}, and "cameras"')


def _read(device_id: str, entry: object) -> VirtualSpec:
    match entry:
        case {
            "name": str(name),
            "owner": int(owner),
            "width": int(width),
            "height": int(height),
            "fps": int(fps) | float(fps),
            "everyone": bool(everyone),
        } if (
            is_virtual_id(device_id)
            and owner in UIDS
            and width in SIDES
            and height in SIDES
            and LOWEST_FPS <= fps <= HIGHEST_FPS
        ):
            try:
                return VirtualSpec(check_name(name), int(owner), width, height, float(fps), everyone)
            except errors.InvalidArgument as error:
                raise ValueError(str(error)) from None
    raise ValueError(f"the camera {quoted(device_id)} lacks a value, or has one that is out of range")
