"""A stream's frames as planar 4:2:0 of limited range, which every player takes. Importing this loads PyAV."""

from fractions import Fraction
from typing import Any

import av
import av.filter

from v4l2d import client, errors
from v4l2d.video import convertible, geometry
from v4l2d.video.convert import ffmpeg

LIMITED_RANGE, _FULL_RANGE = 1, 2
FIELD_ORDERS = {geometry.TOP_FIRST: "t", geometry.BOTTOM_FIRST: "b"}  # The letter in FFmpeg's names.


class PlanarDecoder:
    def __init__(self, stream_format: client.Format) -> None:
        name = stream_format.format
        if name not in convertible.INPUTS:
            raise errors.NotSupported(
                f"{name} cannot be put in a video file. Give --format yuyv, or write a .raw file."
            )
        self.width, self.height = max(stream_format.width & ~1, 2), max(stream_format.height & ~1, 2)
        self._format = stream_format
        self._codec = ffmpeg.decoding_codec(name, stream_format.width, stream_format.height)
        self._scaler = av.video.reformatter.VideoReformatter()
        self._graph: Any = None

    def decode(self, data: bytes | memoryview) -> Any:
        """None if the frame is corrupt."""
        if self._format.format in convertible.RED_PLANE_FIRST:
            luma = self._format.width * self._format.height
            chroma = (len(data) - luma) // 2
            data = b"".join((data[:luma], data[luma + chroma :], data[luma : luma + chroma]))
        picture = ffmpeg.decode(self._codec, data)
        if picture is None:
            return None
        if self._format.field_order in FIELD_ORDERS:
            return self._by_fields(picture)
        source_range = _FULL_RANGE if self._format.range == "full" else LIMITED_RANGE
        ranges = {"src_color_range": source_range, "dst_color_range": LIMITED_RANGE}
        return self._scaler.reformat(picture, self.width, self.height, "yuv420p", **ranges)

    def _by_fields(self, picture: Any) -> Any:
        """Each field keeps its own colours, and the picture is marked for the encoder. Only a filter can do that."""
        if self._graph is None:
            graph: Any = av.filter.Graph()
            size = {"width": picture.width, "height": picture.height}
            graph.link_nodes(
                graph.add_buffer(**size, format=picture.format, time_base=Fraction(1)),
                graph.add("scale", f"{self.width}:{self.height}:interl=1:in_range={self._format.range}:out_range=tv"),
                graph.add("format", "yuv420p"),
                graph.add("setfield", FIELD_ORDERS[self._format.field_order] + "ff"),
                graph.add("buffersink"),
            ).configure()
            self._graph = graph
        self._graph.push(picture)
        return self._graph.pull()
