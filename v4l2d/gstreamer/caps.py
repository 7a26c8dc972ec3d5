"""Between v4l2d's formats and GStreamer's caps, as text. It needs no GStreamer."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import v4l2d
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.video import convertible, pixels

_RAW_FORMATS = {
    "YUYV": "YUY2",
    "UYVY": "UYVY",
    "YVYU": "YVYU",
    "NV12": "NV12",
    "NV21": "NV21",
    "NV16": "NV16",
    "YU12": "I420",
    "YV12": "YV12",
    "422P": "Y42B",
    "RGB3": "RGB",
    "BGR3": "BGR",
    "XR24": "BGRx",
    "GREY": "GRAY8",
    "Y16": "GRAY16_LE",
}
_CODED_FORMATS = {"MJPG": "image/jpeg", "H264": "video/x-h264,stream-format=byte-stream,alignment=au"}
_ANY_RATE = "[0/1,2147483647/1]"
_RANGES = {"full": 1, "limited": 2}
_MATRICES = {"": 1, "bt709": 3, "bt601": 4, "smpte240m": 5, "bt2020": 6}
TEMPLATE = ";".join([f"video/x-raw,format={{{','.join(_RAW_FORMATS.values())}}}", *_CODED_FORMATS.values()])


def _media(fourcc: str) -> str | None:
    return f"video/x-raw,format={_RAW_FORMATS[fourcc]}" if fourcc in _RAW_FORMATS else _CODED_FORMATS.get(fourcc)


def _fraction(fps: float | Fraction) -> str:
    return "{}/{}".format(*pixels.exact_rate(float(fps)).as_integer_ratio())


def _rates(mode: v4l2d.OfferedMode) -> str:
    if mode.rate_range:
        return "[{},{}]".format(*map(_fraction, mode.rate_range))
    return "{" + ",".join(map(_fraction, mode.rates)) + "}"


def offered(camera: v4l2d.Device | v4l2d.Node, best: v4l2d.Format) -> Iterator[str]:
    """The camera's best or present mode, also converted to raw; then its other modes; then all conversions.

    A raw format has the rates that any format has in its size, since the daemon converts where that is faster.
    """
    formats = camera.formats()
    raw = [entry["format"] for entry in formats if entry["format"] in _RAW_FORMATS.keys() & convertible.OUTPUTS]
    stand_ins = [*raw, "YU12"][:1] if best.format in convertible.INPUTS and best.format not in _RAW_FORMATS else []
    for preferred in filter(None, map(_media, (best.format, *stand_ins))):
        yield f"{preferred},width={best.width},height={best.height},framerate={_fraction(best.fps)}"
    of_any_format = {(mode.width, mode.height): mode for mode in camera.offered_modes(formats)}
    for entry in formats:
        turned = entry if entry["format"] in convertible.OUTPUTS else entry | {"sideways": False}
        modes = camera.offered_modes([turned]) if (media := _media(entry["format"])) else []
        # GStreamer takes the first mode that fits, so the sizes nearest to the best one come first.
        for mode in sorted(modes, key=lambda mode: abs(mode.width - best.width) + abs(mode.height - best.height)):
            rates = _rates(of_any_format.get((mode.width, mode.height), mode) if entry["format"] in raw else mode)
            yield f"{media},width={mode.width},height={mode.height},framerate={rates}"
    for fourcc in convertible.OUTPUTS if of_any_format else ():
        if media := _media(fourcc):
            yield f"{media},width=[2,{LARGEST_SIDE}],height=[2,{LARGEST_SIDE}],framerate={_ANY_RATE}"


def geometry(stream_format: v4l2d.Format) -> tuple[str, str]:
    """Two groups of fields for raw caps."""
    order = {"top-first": "top-field-first", "bottom-first": "bottom-field-first"}.get(stream_format.field_order)
    interlacing = f"interlace-mode=interleaved,field-order={order}" if order else "interlace-mode=progressive"
    return "pixel-aspect-ratio={}/{}".format(*stream_format.sample_aspect), interlacing


def fourcc_of(media_type: str, raw_format: str | None) -> str:
    if raw_format:
        return next(fourcc for fourcc, name in _RAW_FORMATS.items() if name == raw_format)
    return next(fourcc for fourcc, name in _CODED_FORMATS.items() if name.startswith(media_type))


def colorimetry(stream_format: v4l2d.Format) -> str:
    """The range and the matrix. The transfer function and the primaries are left unknown."""
    matrix = _MATRICES.get(stream_format.encoding, 0) if stream_format.format not in pixels.COLOURLESS else 0
    return f"{_RANGES.get(stream_format.range, 0)}:{matrix}:0:0"


def with_strides(frame: v4l2d.Frame, strides: Sequence[int]) -> bytes:
    """GStreamer pads each row to four bytes."""
    data, width, height = bytes(frame.data), frame.format.width, frame.format.height
    planes = list(zip(pixels.SHAPES.get(frame.format.format, ()), strides, strict=False))
    if all(shape.row_bytes(width) == stride for shape, stride in planes):
        return data
    rows, start = [], 0
    for shape, stride in planes:
        for _ in range(shape.rows(height)):
            rows.append(data[start : start + shape.row_bytes(width)].ljust(stride, b"\0"))
            start += shape.row_bytes(width)
    return b"".join(rows)
