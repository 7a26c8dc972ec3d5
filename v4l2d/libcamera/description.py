"""Asking libcamera what a camera is, and which modes it really takes."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

import libcamera

from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.common.source.wire import SourceMode
from v4l2d.video import convertible

from . import modes
from .controls import ControlLimits, Limits, describe_controls
from .modes import FOURCCS, Size

_FULL_HD = 1920 * 1080
_BUFFERS = 6
_LOCATIONS = {0: "front", 1: "back"}
_ROTATIONS = {"Rotate90": 90, "Rotate180": 180, "Rotate270": 270}


def describe(camera: Any, may_acquire: bool) -> tuple[list[SourceMode], dict[str, object]]:
    """A sensor's rates show only once it is configured for a size, for which the camera must be acquired.

    Until then the limits are the pipeline's defaults, which the largest sizes do not reach. So those are left out.
    """
    offered, orientation = _valid_sizes(camera)
    sizes = {size: name for name, size in reversed(offered)}
    rates = dict.fromkeys(sizes, _rates(camera))
    is_final = not any(rates.values())
    if not is_final and (may_acquire or not system_devices(camera)):  # With no device, there is no lock to take.
        with suppress(RuntimeError):
            rates, is_final = _measure(camera, sizes), True
    if not is_final:
        rates = {size: each for size, each in rates.items() if size[0] * size[1] <= _FULL_HD} or rates
    properties = _properties(camera)
    area, cell = next(iter(properties.get("PixelArrayActiveAreas", ())), None), properties.get("UnitCellSize")
    return [SourceMode(FOURCCS[name], *size, rates[size]) for name, size in offered if size in rates], {
        "id": camera.id,
        "model": properties.get("Model", ""),
        "location": _LOCATIONS.get(properties.get("Location", -1), ""),
        "devices": system_devices(camera),
        "rotation": _ROTATIONS.get(orientation, 0),
        "area": [area.x, area.y, area.width, area.height] if area else [],
        "cell": [cell.width, cell.height] if cell else [],
        "controls": [asdict(control) for control in describe_controls(control_limits(camera))],
        "final": is_final,
    }


def validated(camera: Any, name: str, size: Size) -> Any:
    """The configuration nearest to this format and size, or None. It is upright if the sensor can flip."""
    configuration = camera.generate_configuration([libcamera.StreamRole.VideoRecording])
    stream = configuration.at(0)
    stream.pixel_format, stream.size, stream.stride = libcamera.PixelFormat(name), libcamera.Size(*size), 0
    if size[0] * size[1] <= _FULL_HD:  # Larger frames could use up a Raspberry Pi's contiguous memory.
        stream.buffer_count = _BUFFERS
    # Browsers take BT.601 in limited range for granted, and a Raspberry Pi would give Rec. 709.
    is_yuv = convertible.is_yuv(FOURCCS[name])
    stream.color_space = libcamera.ColorSpace.Smpte170m() if is_yuv else libcamera.ColorSpace.Srgb()
    is_valid = configuration.validate() != libcamera.CameraConfiguration.Status.Invalid
    return configuration if is_valid and str(stream.pixel_format) == name else None


def control_limits(camera: Any) -> Limits:
    """Of the controls that have numbers for limits. Those of an array hold for each of its elements."""
    limits = {}
    for control, info in camera.controls.items():
        with suppress(RuntimeError, IndexError):  # The bindings lack some types, and an array may be empty.
            low, high, default = (
                each[0] if isinstance(each, tuple) else each for each in (info.min, info.max, info.default)
            )
            if isinstance(low, int | float) and isinstance(high, int | float):
                limits[control.name] = ControlLimits(low, high, default)
    return limits


def system_devices(camera: Any) -> list[int]:
    return list(_properties(camera).get("SystemDevices", ()))


def _properties(camera: Any) -> dict[str, Any]:
    return {key.name: value for key, value in camera.properties.items()}


def _valid_sizes(camera: Any) -> tuple[list[tuple[str, Size]], str]:
    """Each format's name with each size that `validate` makes of the listed ones, and the frames' orientation."""
    configuration = camera.generate_configuration([libcamera.StreamRole.VideoRecording])
    if not configuration or configuration.empty:
        return [], ""
    formats, found, orientation = configuration.at(0).formats, set(), ""
    names = [name for name in FOURCCS if name in map(str, formats.pixel_formats)]
    has_only_rgb = not any(convertible.is_yuv(FOURCCS[name]) for name in names)
    is_software_isp = has_only_rgb or _properties(camera).get("PipelineHandler") == "simple"
    for name in names:
        for size in _listed_sizes(formats, libcamera.PixelFormat(name), is_software_isp):
            if valid := validated(camera, name, size):
                sides = _sides(valid.at(0).size)
                if all(0 < side <= LARGEST_SIDE and not side % 2 for side in sides):
                    found.add((name, sides))
                    orientation = valid.orientation.name
    return sorted(found, key=lambda each: (names.index(each[0]), each[1])), orientation


def _listed_sizes(formats: Any, pixel_format: Any, is_software_isp: bool) -> list[Size]:
    span = formats.range(pixel_format)
    smallest, largest = _sides(span.min), _sides(span.max)
    is_list = smallest == largest or not span.hStep
    if is_list and (listed := formats.sizes(pixel_format)):
        return [_sides(size) for size in listed]
    return modes.uncropped_sizes(largest) if is_software_isp else modes.scaled_sizes(smallest, largest)


def _sides(size: Any) -> Size:
    return size.width, size.height


def _rates(camera: Any) -> tuple[float, ...]:
    span = control_limits(camera).get("FrameDurationLimits")
    return modes.rates_within(int(span.minimum), int(span.maximum)) if span else ()


def _measure(camera: Any, sizes: dict[Size, str]) -> dict[Size, tuple[float, ...]]:
    """Leaves out a size that `configure` refuses, and raises if it refuses all."""
    rates, refusal = {}, RuntimeError()
    camera.acquire()
    try:
        for size, name in sorted(sizes.items()):
            try:
                if configuration := validated(camera, name, size):
                    camera.configure(configuration)
                    rates[size] = _rates(camera)
            except RuntimeError as error:
                refusal = error
    finally:
        camera.release()
    if not rates:
        raise refusal
    return rates
