"""Turning one frame into another format, size or orientation. Importing this loads PyAV."""

from fractions import Fraction
from typing import Any

import av
import av.filter

from . import convertible, ffmpeg, pixels
from .layout import Layout
from .output import Output, centre_crop, colour_encoding

_TIME_BASE = Fraction(1, 30)
_JPEG_QUANTISER = "3"
_FLIPS = {"": [], "horizontal": ["hflip"], "vertical": ["vflip"], "both": ["hflip", "vflip"]}
_TURNS = {0: [], 90: ["transpose=clock"], 180: ["hflip", "vflip"], 270: ["transpose=cclock"]}
_ENCODERS = {"MJPG": ("mjpeg", "yuvj420p"), convertible.PNG: ("png", "rgb24")}


class Transcoder:
    def __init__(self, source: Layout, output: Output) -> None:
        self.source = source
        self._output = output
        image = source.image
        self._decoder = ffmpeg.decoder_for(image.fourcc, image.width, image.height)
        if image.fourcc in pixels.JPEG:
            # The picture's own header must not make us allocate more than the camera's mode needs.
            room = (image.width + 64) * (image.height + 64)
            self._decoder.options = {"err_detect": "explode", "max_pixels": str(room)}
        encoder, self._pixel_format = _ENCODERS.get(output.fourcc) or (
            "rawvideo",
            convertible.WITH_ALPHA.get(output.fourcc) or convertible.FFMPEG_NAMES[output.fourcc],
        )
        self._encoder = ffmpeg.codec(encoder, "w", self._pixel_format, output.width, output.height)
        self._encoder.time_base = _TIME_BASE
        if encoder == "mjpeg":
            self._encoder.options = {"qmin": _JPEG_QUANTISER, "qmax": _JPEG_QUANTISER}
        self._graph: Any = None
        self._graph_input: tuple[str, int, int] | None = None
        self._count = 0

    def convert(self, planes: list[memoryview]) -> memoryview | None:
        """The converted frame, with no padding; None if the frame is corrupt."""
        if self.source.image.fourcc in convertible.RED_PLANE_FIRST:
            planes[1], planes[2] = planes[2], planes[1]
        picture = ffmpeg.decode(self._decoder, planes[0] if len(planes) == 1 else b"".join(planes))
        if picture is None:
            return None
        if (shape := (picture.format.name, picture.width, picture.height)) != self._graph_input:
            self._graph, self._graph_input = self._build_graph(*shape), shape
        picture.pts, picture.time_base = self._count, _TIME_BASE
        self._count += 1
        self._graph.push(picture)
        return memoryview(self._encoder.encode(self._graph.pull())[0])

    def _build_graph(self, pixel_format: str, width: int, height: int) -> Any:
        output = self._output
        size = output.upright_size
        in_matrix, in_range = colour_encoding(self.source.image)
        scale = (
            f"scale={size[0]}:{size[1]}:flags=bilinear:in_color_matrix={in_matrix or 'auto'}:in_range={in_range}"
            f":out_color_matrix={output.encoding or 'bt601'}:out_range={output.range}"
        )
        turns = [*_FLIPS[output.flip], *_TURNS[output.rotate]]
        left, top, kept_width, kept_height = centre_crop(width, height, *size)
        steps = [f"crop={kept_width}:{kept_height}:{left}:{top}", scale] if left or top else [scale]
        if turns:  # The filters that turn a picture do not take packed YUV.
            is_packed_yuv = output.fourcc in ("YUYV", "UYVY")
            steps += [f"format={'yuv444p' if is_packed_yuv else self._pixel_format}", *turns]
        steps.append(f"format={self._pixel_format}")

        graph: Any = av.filter.Graph()
        nodes = [graph.add_buffer(width=width, height=height, format=pixel_format, time_base=_TIME_BASE)]
        nodes += [graph.add(name, arguments or None) for name, _, arguments in (s.partition("=") for s in steps)]
        graph.link_nodes(*nodes, graph.add("buffersink")).configure()
        return graph
