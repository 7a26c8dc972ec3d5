"""Devices and nodes. Attributes hold what was true when the object was fetched; methods ask the daemon."""

import os
from collections.abc import Mapping
from typing import Any, BinaryIO, Generic, TypeVar, Unpack

from v4l2d import errors
from v4l2d.common import names

from .connection import Objects, connect
from .frames import Format
from .options import CaptureOptions, PictureOptions, fitting, variants
from .records import Control, Crop, Rectangle, Value
from .stream import Stream

_T = TypeVar("_T")
_FEATURES = {
    names.VIDEO_CAPTURE: "captures no video",
    names.CROP: "has no picture to crop",
    names.CONTROLS: "has no controls",
    names.TUNER: "has no tuner",
}


class Property(Generic[_T]):
    """An attribute that holds the D-Bus property of the same name."""

    def __init__(self, interface: str) -> None:
        self._interface = interface

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name.title().replace("_", "")

    def __get__(self, remote: "RemoteObject", _: type) -> _T:
        if remote is None:  # Looked up on the class, as by help().
            return self
        value: _T = remote.interface(self._interface)[self._name]
        return value


class RemoteObject:
    def __init__(self, bus: str, object_path: str, objects: Objects) -> None:
        self.object_path = object_path
        self.interfaces = objects[object_path]  # All its properties, under their D-Bus names.
        self._bus = bus

    def __str__(self) -> str:
        return self.object_path

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self}>"

    def interface(self, name: str) -> dict[str, Any]:
        if name not in self.interfaces:
            raise errors.NotSupported(f"{self} {_FEATURES[name]}. `v4l2dctl info` shows what its nodes can do.")
        return self.interfaces[name]

    def _call(self, interface: str, member: str, signature: str = "", *values: Any) -> Any:
        self.interface(interface)
        with connect(self._bus) as connection:
            results = connection.call(self.object_path, interface, member, signature, *values)
        return results[0] if len(results) == 1 else results


class Features(RemoteObject):
    """What a node can do. A device does the same through its capture node."""

    inputs = Property[list[dict[str, Any]]](names.VIDEO_CAPTURE)
    input = Property[int](names.VIDEO_CAPTURE)
    audio_inputs = Property[list[dict[str, Any]]](names.VIDEO_CAPTURE)
    audio_input = Property[int](names.VIDEO_CAPTURE)
    standards = Property[list[str]](names.VIDEO_CAPTURE)
    standard = Property[str](names.VIDEO_CAPTURE)
    timings = Property[dict[str, Any]](names.VIDEO_CAPTURE)

    @property
    def can_capture(self) -> bool:
        return names.VIDEO_CAPTURE in self.interfaces

    @property
    def crop(self) -> Crop:
        return Crop.from_bus(self.interface(names.CROP))

    def capture(self, **options: Unpack[CaptureOptions]) -> Stream:
        if options.get("transport") == "pipe":
            raise errors.InvalidArgument("A pipe gives bytes, not frames. Use `open_pipe` for it.")
        wanted = variants({**options, "transport": options.get("transport") or "shared"})
        return Stream(self._bus, *self._call(names.VIDEO_CAPTURE, "Capture", "a{sv}", wanted))

    def open_pipe(self, **options: Unpack[CaptureOptions]) -> tuple[BinaryIO, Format]:
        """Capture into a pipe, which can be another program's standard input."""
        wanted = variants({**options, "transport": "pipe"})
        descriptor, _, described = self._call(names.VIDEO_CAPTURE, "Capture", "a{sv}", wanted)
        return os.fdopen(descriptor, "rb"), Format.from_bus(described)

    def snapshot(self, type: str = "jpeg", **options: Unpack[PictureOptions]) -> bytes:
        return bytes(self._call(names.VIDEO_CAPTURE, "Snapshot", "a{sv}", variants({**options, "type": type}))[0])

    def formats(self) -> list[dict[str, Any]]:
        return list(self._call(names.VIDEO_CAPTURE, "ListFormats"))

    def try_format(self, **options: Unpack[CaptureOptions]) -> Format:
        wanted = variants({"transport": "shared", **options})
        return Format.from_bus(self._call(names.VIDEO_CAPTURE, "TryFormat", "a{sv}", wanted))

    def set_input(self, index: int) -> None:
        self._call(names.VIDEO_CAPTURE, "SetInput", "u", fitting("The input", index, 32))

    def set_audio_input(self, index: int) -> None:
        self._call(names.VIDEO_CAPTURE, "SetAudioInput", "u", fitting("The audio input", index, 32))

    def set_standard(self, name: str) -> None:
        self._call(names.VIDEO_CAPTURE, "SetStandard", "s", name)

    def list_timings(self) -> list[dict[str, Any]]:
        return list(self._call(names.VIDEO_CAPTURE, "ListTimings"))

    def set_timings(self, name: str) -> None:
        self._call(names.VIDEO_CAPTURE, "SetTimings", "s", name)

    def set_crop(self, left: int, top: int, width: int, height: int) -> Rectangle:
        corner = [fitting("The corner of a crop", number, 32, signed=True) for number in (left, top)]
        size = [fitting("The side of a crop", number, 32) for number in (width, height)]
        return Rectangle(*self._call(names.CROP, "SetCrop", "(iiuu)", corner + size))

    def reset_crop(self) -> None:
        self._call(names.CROP, "ResetCrop")

    def controls(self) -> list[Control]:
        return [Control.from_bus(entry) for entry in self._call(names.CONTROLS, "ListControls")]

    def get_controls(self, *control_names: str) -> dict[str, Value]:
        return dict(self._call(names.CONTROLS, "GetControls", "as", control_names))

    def set_controls(self, values: Mapping[str, Value] | None = None, /, **more: Value) -> dict[str, Value]:
        return dict(self._call(names.CONTROLS, "SetControls", "a{sv}", variants({**(values or {}), **more})))

    def reset_controls(self) -> None:
        self._call(names.CONTROLS, "ResetControls")

    def tuner(self) -> dict[str, Any]:
        return dict(self._call(names.TUNER, "GetTuner"))

    def set_frequency(self, hertz: int) -> int:
        return int(self._call(names.TUNER, "SetFrequency", "t", fitting("The frequency", hertz, 64)))


class Node(Features):
    path = Property[str](names.NODE)
    kind = Property[str](names.NODE)
    driver = Property[str](names.NODE)
    card = Property[str](names.NODE)
    bus_info = Property[str](names.NODE)
    version = Property[str](names.NODE)
    capabilities = Property[list[str]](names.NODE)
    capability_flags = Property[int](names.NODE)
    infrared = Property[bool](names.NODE)
    error = Property[str](names.NODE)

    @property
    def name(self) -> str:
        """Such as `capture0`. Unlike `path`, it is the same at every plug."""
        return self.object_path.rpartition("/")[2]

    def __str__(self) -> str:
        return self.path


class Device(Features):
    id = Property[str](names.DEVICE)
    key_source = Property[str](names.DEVICE)
    name = Property[str](names.DEVICE)
    alias = Property[str](names.DEVICE)
    driver = Property[str](names.DEVICE)
    model = Property[str](names.DEVICE)
    serial = Property[str](names.DEVICE)
    bus_info = Property[str](names.DEVICE)
    hardware_revision = Property[int](names.DEVICE)
    driver_version = Property[str](names.DEVICE)
    media_version = Property[str](names.DEVICE)
    vendor_id = Property[str](names.DEVICE)
    product_id = Property[str](names.DEVICE)
    capabilities = Property[list[str]](names.DEVICE)
    capability_flags = Property[int](names.DEVICE)
    in_use = Property[str](names.DEVICE)

    def __init__(self, bus: str, object_path: str, objects: Objects) -> None:
        super().__init__(bus, object_path, objects)
        own = self.interfaces[names.DEVICE]
        self.nodes = [Node(bus, path, objects) for path in own["Nodes"] if path in objects]
        self.capture_node = next((node for node in self.nodes if node.object_path == own["CaptureNode"]), None)
        self.is_default: bool = objects[names.ROOT][names.MANAGER]["DefaultDevice"] == object_path

    def __str__(self) -> str:
        return self.name

    def set_alias(self, alias: str) -> None:
        self._call(names.DEVICE, "SetAlias", "s", alias)

    def refresh(self) -> None:
        """Have the daemon query the hardware again."""
        self._call(names.DEVICE, "Refresh")
