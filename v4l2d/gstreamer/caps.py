"""Between v4l2d's formats and GStreamer's caps, as text. It needs no GStreamer."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from v4l2d import client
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


def _fraction(fps: float) -> str:
    return "{}/{}".format(*pixels.exact_rate(fps).as_integer_ratio())


def _rates(size: dict[str, Any]) -> str:
    if size.get("max-fps", 0) > size.get("min-fps", 0):
        return f"[{_fraction(size['min-fps'])},{_fraction(size['max-fps'])}]"
    return "{" + ",".join(map(_fraction, size["rates"])) + "}" if size.get("rates") else _ANY_RATE


def offered(best: client.Format, formats: Sequence[dict[str, Any]]) -> Iterator[str]:
    """The camera's best or present mode, also converted to raw; then its other modes; then all conversions.

    A raw format has the rates that any format has in its size, since the daemon converts where that is faster.
    """
    convertibles = [entry for entry in formats if entry["format"] in convertible.INPUTS]
    raw = [entry["format"] for entry in formats if entry["format"] in _RAW_FORMATS.keys() & convertible.OUTPUTS]
    stand_ins = [*raw, "YU12"][:1] if best.format in convertible.INPUTS and best.format not in _RAW_FORMATS else []
    for preferred in filter(None, map(_media, (best.format, *stand_ins))):
        yield f"{preferred},width={best.width},height={best.height},framerate={_fraction(best.fps)}"
    for entry in formats:
        sources = [entry, *convertibles] if entry["format"] in raw else [entry]
        for size in entry["sizes"] if (media := _media(entry["format"])) else ():
            if "width" in size:
                yield f"{media},width={size['width']},height={size['height']},framerate={_all_rates(size, sources)}"
    for fourcc in convertible.OUTPUTS if convertibles else ():
        if media := _media(fourcc):
            yield f"{media},width=[2,{LARGEST_SIDE}],height=[2,{LARGEST_SIDE}],framerate={_ANY_RATE}"


def _all_rates(size: dict[str, Any], formats: Iterable[dict[str, Any]]) -> str:
    sizes = (other for entry in formats for other in entry["sizes"])
    alike = (other for other in sizes if (other.get("width"), other.get("height")) == (size["width"], size["height"]))
    return _rates(size | {"rates": sorted({rate for other in alike for rate in other.get("rates", ())}, reverse=True)})


def geometry(stream_format: client.Format) -> tuple[str, str]:
    """Two groups of fields for raw caps."""
    order = {"top-first": "top-field-first", "bottom-first": "bottom-field-first"}.get(stream_format.field_order)
    interlacing = f"interlace-mode=interleaved,field-order={order}" if order else "interlace-mode=progressive"
    return "pixel-aspect-ratio={}/{}".format(*stream_format.sample_aspect), interlacing


def fourcc_of(media_type: str, raw_format: str | None) -> str:
    if raw_format:
        return next(fourcc for fourcc, name in _RAW_FORMATS.items() if name == raw_format)
    return next(fourcc for fourcc, name in _CODED_FORMATS.items() if name.startswith(media_type))


def colorimetry(stream_format: client.Format) -> str:
    """The range and the matrix. The transfer function and the primaries are left unknown."""
    matrix = _MATRICES.get(stream_format.encoding, 0) if stream_format.format not in pixels.COLOURLESS else 0
    return f"{_RANGES.get(stream_format.range, 0)}:{matrix}:0:0"


def with_strides(frame: client.Frame, strides: Sequence[int]) -> bytes:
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
