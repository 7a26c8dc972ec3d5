"""The Python client. `import v4l2d` gives all of it; docs/python.md is the manual."""

from v4l2d.errors import (
    Ambiguous,
    Blocked,
    Busy,
    DaemonUnavailable,
    Disconnected,
    Error,
    Failed,
    InvalidArgument,
    LimitExceeded,
    NoBandwidth,
    NoSignal,
    NotAuthorized,
    NotFound,
    NotSupported,
    Timeout,
)

from .events import Event, Monitor, monitor
from .frames import Format, Frame
from .manager import StreamInfo, active_streams, capture, device, devices, forget, is_blocked, set_blocked, set_default
from .objects import Device, Node
from .records import Control, Crop, KnownDevice, Rectangle
from .settings import export_settings, import_settings, known_devices, move_settings
from .stream import Stream

__all__ = [
    "Ambiguous",
    "Blocked",
    "Busy",
    "Control",
    "Crop",
    "DaemonUnavailable",
    "Device",
    "Disconnected",
    "Error",
    "Event",
    "Failed",
    "Format",
    "Frame",
    "InvalidArgument",
    "KnownDevice",
    "LimitExceeded",
    "Monitor",
    "NoBandwidth",
    "NoSignal",
    "Node",
    "NotAuthorized",
    "NotFound",
    "NotSupported",
    "Rectangle",
    "Stream",
    "StreamInfo",
    "Timeout",
    "active_streams",
    "capture",
    "device",
    "devices",
    "export_settings",
    "forget",
    "import_settings",
    "is_blocked",
    "known_devices",
    "monitor",
    "move_settings",
    "set_blocked",
    "set_default",
]  # fmt: skip
