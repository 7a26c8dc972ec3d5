"""Fitting whole frames of one format and size into another, with black bars. Importing this loads PyAV."""

import mmap
from dataclasses import replace

from v4l2d.video import convertible
from v4l2d.video.black import black_frame
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output
from v4l2d.video.recipe import Shape

from .decoders import RawDecoder
from .picture import Picture
from .renderer import Renderer

_THINNEST_BARS = 0.01  # Of a side. A frame that lacks less is cropped instead.


class Letterbox:
    """Put a frame of `layout` into `memory`, and call `render`."""

    def __init__(self, layout: Layout, output: Output) -> None:
        self.layout = layout
        self.memory = mmap.mmap(-1, layout.buffer_size, mmap.MAP_PRIVATE)
        self._output = output
        width, height = _fitted(layout.image.width, layout.image.height, output)
        self._renderer = Renderer(replace(output, width=width, height=height))
        self._decoder = RawDecoder(layout)
        self._inner: mmap.mmap | None = None
        if (width, height) != (output.width, output.height):
            self._inner = mmap.mmap(-1, self._renderer.layout.buffer_size, mmap.MAP_PRIVATE)
            self._black = black_frame(output.fourcc, output.width, output.height, output.range == "full")

    def render(self, into: mmap.mmap) -> None:
        placement = self.layout.place(((0, self.layout.image.planes[0].size),))
        assert placement
        self._decoder.render(self.memory, placement, self._renderer, into if self._inner is None else self._inner)
        if self._inner is not None:
            whole, inner = self._output, self._renderer.output
            into[: len(self._black)] = self._black
            left, top = (whole.width - inner.width) // 4 * 2, (whole.height - inner.height) // 4 * 2
            _picture(inner, self._inner).copy_to(_picture(whole, into).cropped(left, top, inner.width, inner.height))


def _fitted(width: int, height: int, output: Output) -> tuple[int, int]:
    scale = min(output.width / width, output.height / height)

    def side(own: int, room: int) -> int:
        return room if own * scale >= room * (1 - _THINNEST_BARS) else min(max(round(own * scale / 2) * 2, 2), room)

    return side(width, output.width), side(height, output.height)


def _picture(output: Output, memory: mmap.mmap) -> Picture:
    planes, shape = output.layout().planes, Shape(convertible.FFMPEG_NAMES[output.fourcc], output.width, output.height)
    return Picture.within(shape, memory, [plane.offset for plane in planes], [plane.stride for plane in planes])
