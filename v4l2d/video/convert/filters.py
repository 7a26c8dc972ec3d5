"""A chain of FFmpeg's filters that runs on the caller's thread, and is freed with its last reference."""

import ctypes
import weakref
from typing import Any

from v4l2d.video.layout import SLACK
from v4l2d.video.recipe import Shape

from . import libav
from .picture import Picture


class Filters:
    def __init__(self, source: Shape, result: Shape, chain: str) -> None:
        self._result = result
        graph = ctypes.c_void_p(libav.allocated(libav.graph_alloc()))
        self._in, self._out = libav.frame_alloc(), libav.frame_alloc()
        weakref.finalize(self, _free, graph, self._in, self._out).atexit = False
        libav.allocated(self._out)

        frame = libav.allocated(self._in).contents
        frame.width, frame.height, frame.format = source.width + SLACK, source.height, libav.pixel_format(source.format)
        libav.check(libav.frame_get_buffer(self._in, 0), "allocate a picture")
        frame.width = source.width
        # A step that writes here saves `run` a copy.
        self.input = Picture(source, frame.data[:4], frame.linesize[:4], None)

        size = f"{source.width}x{source.height}"
        text = f"buffer@in=video_size={size}:pix_fmt={source.format}:time_base=1,{chain},format={source.format}"
        libav.check(libav.opt_set_int(graph, b"threads", 1, 0), "turn off its threads")
        libav.check(libav.graph_parse(graph, f"{text},buffersink@out".encode(), None, None, None), f"parse {chain}")
        libav.check(libav.graph_config(graph, None), f"set up {chain}")
        self._source, self._sink = (libav.graph_get_filter(graph, name) for name in (b"buffer@in", b"buffersink@out"))

    def run(self, picture: Picture) -> Picture:
        """The result lasts until the next run, and no longer than this object."""
        libav.frame_unref(self._out)
        if picture is not self.input:
            picture.copy_to(self.input)
        libav.check(libav.buffersrc_write_frame(self._source, self._in), "take a picture")
        libav.check(libav.buffersink_get_frame(self._sink, self._out), "filter a picture")
        frame = self._out.contents
        return Picture(self._result, frame.data[:4], frame.linesize[:4], self)


def _free(graph: ctypes.c_void_p, *frames: Any) -> None:
    for frame in frames:
        libav.frame_free(ctypes.byref(frame))
    libav.graph_free(ctypes.byref(graph))
