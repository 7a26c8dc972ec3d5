"""From a decoded frame to a virtual camera's: upright, in its true shape between black bars, in known colours.

Importing this loads PyAV. It runs in producers, never in the daemon.
"""

import struct
from fractions import Fraction
from typing import Any

import av

FOURCC = "YU12"  # In limited-range BT.601, which the bridges and browsers need, so that nothing converts it again.

_BT709, _BT2020, _SMPTE240M, _FULL_RANGE = 1, (9, 10), 7, 2  # AVColorSpace and AVColorRange.
_MATRICES = {_BT709: "bt709", _SMPTE240M: "smpte240m", **dict.fromkeys(_BT2020, "bt2020")}
_HDR_TRANSFERS = (16, 18)  # PQ and HLG.
_CAN_MAP_TONES = av.library_versions["libswscale"][0] >= 9

Step = tuple[str, str]  # A filter's name and arguments.


def shown_size(frame: Any, sample_aspect: float) -> tuple[int, int]:
    """The size at which a player would show the frame."""
    width = max(round(frame.width * sample_aspect), 1)
    is_on_its_side = any(name == "transpose" for name, _ in _turns(frame))
    return (frame.height, width) if is_on_its_side else (width, frame.height)


def fitted(size: tuple[int, int], room: tuple[int, int]) -> tuple[int, int]:
    """The largest even size of that shape within `room`."""
    scale = min(room[0] / size[0], room[1] / size[1])
    width, height = (max(min(round(side * scale / 2), most // 2), 1) * 2 for side, most in zip(size, room, strict=True))
    return width, height


class FrameFitter:
    def __init__(self, width: int, height: int) -> None:
        """Both are even."""
        self._room = width, height
        self._graph: Any = None
        self._built_for: object = None

    def fit(self, frame: Any, sample_aspect: float = 1) -> bytes:
        steps = self._steps(frame, sample_aspect)
        if (needs := (frame.width, frame.height, frame.format.name, steps)) != self._built_for:
            self._graph, self._built_for = _graph(frame, steps), needs  # For HDR, that takes seconds.
        self._graph.push(frame)
        return b"".join(map(_without_padding, self._graph.pull().planes))

    def _steps(self, frame: Any, sample_aspect: float) -> list[Step]:
        """It scales before it turns, since that is less to turn."""
        turns = _turns(frame)
        width, height = fitted(shown_size(frame, sample_aspect), self._room)
        if any(name == "transpose" for name, _ in turns):
            width, height = height, width
        steps: list[Step] = []
        if frame.interlaced_frame:  # One field has no combing, and needs no later frame.
            steps.append(("field", "top"))
        steps += _on_black(frame, "gbrap")
        steps += [("scale", f"{width}:{height}:flags=bicubic:{_colours(frame)}"), ("format", "yuv420p"), *turns]
        return [*steps, ("pad", "{}:{}:-1:-1".format(*self._room))]


def upright_rgb(frame: Any) -> Any:
    """The frame in rgb24 at its own size, as a picture viewer would show it."""
    # In 8 bits, premultiply darkens opaque pixels by one step.
    graph = _graph(frame, [*_on_black(frame, "gbrapf32le"), ("format", "rgb24"), *_turns(frame)])
    graph.push(frame)
    return graph.pull()


def _on_black(frame: Any, working_format: str) -> list[Step]:
    """What is transparent becomes black."""
    has_alpha = frame.format.has_palette or any(component.is_alpha for component in frame.format.components)
    return [("format", working_format), ("premultiply", "inplace=1"), ("format", "gbrap")] if has_alpha else []


def _colours(frame: Any) -> str:
    """A frame that names no matrix is BT.601, as FFmpeg writes such video."""
    options = ["out_color_matrix=bt601", "out_range=limited"]
    if not frame.format.is_rgb:
        options.append(f"in_color_matrix={_MATRICES.get(frame.colorspace, 'bt601')}")
    if frame.color_range == _FULL_RANGE:
        options.append("in_range=full")
    if _CAN_MAP_TONES and getattr(frame, "color_trc", 0) in _HDR_TRANSFERS:
        options += ["out_primaries=bt709", "out_transfer=bt709", "intent=relative_colorimetric"]
    return ":".join(options)


def _turns(frame: Any) -> list[Step]:
    """A phone's rotation and a photo's EXIF orientation both arrive as a display matrix."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return []
    a, b, _, c, d = struct.unpack_from("=5i", bytes(matrix))  # The point (x, y) goes to (ax + cy, bx + dy).
    is_on_its_side = abs(b) > abs(a)
    across, down = (c, b) if is_on_its_side else (a, d)
    steps = ((is_on_its_side, "transpose", "cclock_flip"), (across < 0, "hflip", ""), (down < 0, "vflip", ""))
    return [(name, arguments) for is_needed, name, arguments in steps if is_needed]


def _graph(frame: Any, steps: list[Step]) -> Any:
    graph: Any = av.filter.Graph()
    source = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1, 1000))
    filters = (graph.add(name, arguments or None) for name, arguments in steps)
    graph.link_nodes(source, *filters, graph.add("buffersink")).configure()
    return graph


def _without_padding(plane: Any) -> bytes | memoryview:
    data, stride, width = memoryview(plane), plane.line_size, plane.width
    if stride == width:
        return data[: width * plane.height]
    return b"".join([data[start : start + width] for start in range(0, stride * plane.height, stride)])
