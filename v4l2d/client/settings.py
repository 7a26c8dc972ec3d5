"""The remembered settings as a whole, of cameras that are present or not."""

from v4l2d import errors
from v4l2d.common import packing
from v4l2d.common.dbus.link import LARGEST_CALL

from .manager import Selector, as_text, call_manager
from .records import KnownDevice

_ROOM_IN_A_CALL = LARGEST_CALL - 8  # Less the length that goes before the text.


def known_devices() -> list[KnownDevice]:
    """The devices that are present or remembered, by name."""
    return [KnownDevice.from_bus(entry) for entry in call_manager("ListKnown")[0]]


def export_settings(selector: Selector | None = None) -> str:
    """JSON, for all devices or for one."""
    if selector is None:
        return str(call_manager("ExportSettings")[0])
    return str(call_manager("ExportDeviceSettings", "s", as_text(selector))[0])


def import_settings(text: str) -> None:
    """Takes all of the JSON or none of it. What it does not name stays as it is."""
    if not isinstance(text, str):
        raise errors.InvalidArgument(f"The settings must be JSON text, not {type(text).__name__}. Read the file first.")
    size = len(text.encode(errors="replace"))
    if size <= _ROOM_IN_A_CALL:
        call_manager("ImportSettings", "s", text)
    elif size <= packing.LARGEST_FILE and len(packed := packing.pack(text)) <= _ROOM_IN_A_CALL:
        call_manager("ImportCompressedSettings", "ay", packed)
    else:
        raise packing.too_large()


def move_settings(old: Selector, new: Selector) -> None:
    """Give the alias, the settings and the presets of one camera to the one that replaces it."""
    call_manager("MoveSettings", "ss", as_text(old), as_text(new))
