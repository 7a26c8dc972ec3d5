"""The Python client. `import v4l2d` gives all of it; docs/python.md is the manual."""

import importlib
from typing import TYPE_CHECKING

from v4l2d.common.rules import Rule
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

from .connection import no_auto_start
from .events import Event, Monitor, monitor
from .frames import Format, Frame
from .manager import (
    StreamInfo,
    active_streams,
    capture,
    capture_source,
    default_sharing,
    device,
    devices,
    export_settings,
    forget,
    import_settings,
    is_blocked,
    known_devices,
    list_rules,
    move_settings,
    preview_import,
    set_blocked,
    set_default,
    set_default_sharing,
    set_rule,
)
from .objects import Device, Node
from .records import Control, Crop, KnownDevice, Rectangle, VirtualInfo
from .stream import Stream
from .virtual import add_virtual, remove_virtual, virtual_device

if TYPE_CHECKING:
    from .group import StreamGroup, capture_together
    from .modes import OfferedMode
    from .opencv import VideoCapture
    from .pending import PendingCapture
    from .virtual_camera import VirtualCamera
else:
    _LOADED_ON_USE = {
        "StreamGroup": "group",
        "capture_together": "group",
        "VideoCapture": "opencv",
        "OfferedMode": "modes",
        "PendingCapture": "pending",
        "VirtualCamera": "virtual_camera",
    }

    def __getattr__(name: str) -> object:
        if name in _LOADED_ON_USE:
            return getattr(importlib.import_module(f".{_LOADED_ON_USE[name]}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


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
    "Rule",
    "Stream",
    "StreamInfo",
    "Timeout",
    "VirtualInfo",
    "active_streams",
    "add_virtual",
    "capture",
    "capture_source",
    "default_sharing",
    "device",
    "devices",
    "export_settings",
    "forget",
    "import_settings",
    "is_blocked",
    "known_devices",
    "list_rules",
    "monitor",
    "move_settings",
    "no_auto_start",
    "preview_import",
    "remove_virtual",
    "set_blocked",
    "set_default",
    "set_default_sharing",
    "set_rule",
    "virtual_device",
]  # fmt: skip
__all__ += ["OfferedMode", "PendingCapture", "StreamGroup", "VideoCapture", "VirtualCamera", "capture_together"]
