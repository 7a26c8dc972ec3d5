"""What the helper says of libcamera and its cameras, checked."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace

from v4l2d import errors
from v4l2d.common.source.wire import VERSION, ProtocolError, SourceMode
from v4l2d.daemon.sources.remote import messages
from v4l2d.daemon.sources.remote.messages import Fields, ProducerHello
from v4l2d.daemon.sources.remote.source import CAMERA_LIMITS
from v4l2d.kernel.controls import ControlInfo
from v4l2d.kernel.crop import CropLimits, Rect

_MOST_DEVICES = 1024


@dataclass(frozen=True)
class ListedCamera:
    id: str  # For a sensor, its path in the firmware.
    model: str = ""
    location: str = ""  # `front`, `back`, or empty.
    numbers: frozenset[tuple[int, int]] = frozenset()  # Of the capture nodes of its whole pipeline.
    rotation: int = 0  # By how many degrees its frames are turned clockwise from upright.
    crop: CropLimits | None = None
    modes: tuple[SourceMode, ...] = ()
    controls: tuple[ControlInfo, ...] = ()
    is_final: bool = True  # Otherwise its rates and limits are known only once it has been acquired.

    @property
    def measurement(self) -> Fields:
        """To be stored, and given to `with_measurement`."""
        return {"modes": list(map(asdict, self.modes)), "controls": list(map(asdict, self.controls))}

    def with_measurement(self, stored: Fields) -> "ListedCamera":
        hello = messages.read_hello({**stored, "type": "hello", "version": VERSION}, CAMERA_LIMITS)
        return replace(self, modes=hello.modes, controls=tuple(messages.read_controls(stored).values()), is_final=True)


@dataclass(frozen=True)
class Listing:
    cameras: tuple[ListedCamera, ...] = ()
    version: str = ""  # libcamera's, such as `v0.5.2+rpt20250903`.
    heaps: Mapping[str, bool] = field(default_factory=dict)  # Each dma-buf provider, and whether the helper opens it.
    error: errors.Error | None = None


def read_camera(hello: ProducerHello) -> ListedCamera:
    said = hello.properties
    devices = _numbers(said, "devices", _MOST_DEVICES, 2**63 - 1)
    return ListedCamera(
        id=messages.text("id", said.get("id")),
        model=messages.text("model", said.get("model")).strip(),
        location=messages.text("location", said.get("location")),
        numbers=frozenset((os.major(each), os.minor(each)) for each in devices),
        rotation=messages.integer(said, "rotation", 0, 270) // 90 * 90,
        crop=_crop(_numbers(said, "area", 4), _numbers(said, "cell", 2)),
        modes=hello.modes,
        controls=tuple(messages.read_controls(said).values()),
        is_final=said.get("final") is True,
    )


def read_listing(packets: Sequence[Fields]) -> Listing:
    """A camera that is described wrongly must not hide the others."""
    *hellos, last = packets
    if "error" in last:
        return Listing(error=messages.read_error(last))
    cameras, problem = [], None
    for fields in hellos:
        try:
            cameras.append(read_camera(messages.read_hello(fields, CAMERA_LIMITS)))
        except ProtocolError as error:
            problem = errors.NotSupported(f"libcamera describes a camera in a way that v4l2d cannot use. {error}")
    heaps = {path: opens is True for path, opens in messages.typed("heaps", last.get("heaps"), dict).items()}
    return Listing(tuple(cameras), messages.text("libcamera", last.get("libcamera")), heaps, problem)


def _numbers(fields: Fields, key: str, most: int, highest: int = 2**31 - 1) -> list[int]:
    return [messages.in_range(key, each, 0, highest) for each in messages.items(fields, key, int, most)]


def _crop(area: list[int], cell: list[int]) -> CropLimits | None:
    """The pixels' shape stays 0/0 unless libcamera knows the sensor's cells."""
    if len(area) != 4 or not all(area[2:]):
        return None
    limits = CropLimits(Rect(*area), Rect(*area))
    if len(cell) == 2 and all(cell):
        return replace(limits, pixel_aspect=(cell[1] // math.gcd(*cell), cell[0] // math.gcd(*cell)))
    return limits
