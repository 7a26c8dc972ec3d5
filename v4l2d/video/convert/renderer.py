"""Making one output of decoded pictures, by following its recipe. Importing this loads PyAV."""

import mmap
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import av

from v4l2d.video.layout import Placement
from v4l2d.video.output import Output
from v4l2d.video.recipe import Action, Libraries, Shape, recipe
from v4l2d.video.view import Rectangle

from . import ffmpeg, libav, turbo, yuv
from .picture import Picture
from .steps import Filters, Scaler, Stretcher


class Renderer:
    def __init__(self, output: Output) -> None:
        self.layout = output.layout()
        self.output = output
        self._libraries = Libraries(output.fourcc == "MJPG" and bool(turbo.library()), bool(yuv.library()))
        whole = ((0, self.layout.image.planes[0].size),)
        self.placement = None if self.layout.compressed else self.layout.place(whole)  # Of every raw frame.
        self._pipeline: _Pipeline | None = None
        self._prepared_for: tuple[Shape, int] | None = None
        self._window: Rectangle = (0, 0, 0, 0)
        planes = self.placement.planes if self.placement else ()
        self._offsets, self._strides = [plane.offset for plane in planes], libav.Strides(*(p.stride for p in planes))

    def render(self, picture: Picture, memory: mmap.mmap) -> Placement | None:
        """Write the output into a buffer of `layout`. None if a compressed picture does not fit."""
        if self.placement is None:
            return self.layout.fill(memory, memoryview(self.encode(picture)))
        pipeline, picture = self._prepare(picture)
        pipeline.run_into(picture, Picture.within(pipeline.result, memory, self._offsets, self._strides))
        return self.placement

    def encode(self, picture: Picture) -> bytes | memoryview:
        """For a compressed output."""
        pipeline, picture = self._prepare(picture)
        if pipeline.encoder is None:
            if self._libraries.turbojpeg:
                pipeline.encoder = turbo.TurboEncoder(pipeline.result, self.output.quality)
            else:
                pipeline.encoder = _FfmpegEncoder(self.output, pipeline.result)
        return pipeline.encoder(pipeline.run(picture))

    def _prepare(self, picture: Picture) -> "tuple[_Pipeline, Picture]":
        if self._pipeline is None or self._prepared_for != (picture.shape, picture.data_rows):
            self._pipeline = None  # Free its pictures before the next are allocated.
            self._prepared_for = picture.shape, picture.data_rows
            self._window = self.output.crop(*picture.seen_at(self.output.upright_size).shape.size)
            self._pipeline = _Pipeline(picture.shape.resized(*self._window[2:]), self.output, self._libraries)
        return self._pipeline, picture.cropped(*self._window)


class _Pipeline:
    """The steps for one shape of source, with the pictures between them."""

    def __init__(self, source: Shape, output: Output, libraries: Libraries) -> None:
        self.result = source
        self.encoder: Callable[[Picture], bytes | memoryview] | None = None
        self._stages: list[Callable[[Picture], Picture]] = []
        for action, result, chain, turn in recipe(source, output, libraries):
            if action is Action.FILTER:
                self._stages.append(Filters(self.result, result, chain).run)
            elif action is Action.STRETCH:
                self._stages.append(Stretcher(self.result, result, output.stretch).run)
            elif action is Action.RELABEL:
                self._stages.append(partial(Picture.relabelled, shape=result))
            elif action is Action.THIN:
                self._stages.append(partial(Picture.thinned, shape=result))
            elif action is Action.UPEND:
                self._stages.append(Picture.upended)
            elif action is Action.REPACK:
                self._stages.append(_Writing(yuv.Repacker(self.result, result, turn), result))
            else:
                self._stages.append(_Writing(Scaler(self.result, result, action is Action.SCALE), result))
            self.result = result

    def run(self, picture: Picture) -> Picture:
        for stage in self._stages:
            picture = stage(picture)
        return picture

    def run_into(self, picture: Picture, target: Picture) -> None:
        last = self._stages[-1] if self._stages else None
        if isinstance(last, _Writing) and (isinstance(last.writer, yuv.Repacker) or target.suits_vector_code):
            for stage in self._stages[:-1]:
                picture = stage(picture)
            last.writer.run(picture, target)
        else:
            self.run(picture).copy_to(target)


class _Writing:
    """A step that can write wherever it is told to. As the last, it writes into the clients' buffer."""

    def __init__(self, writer: Scaler | yuv.Repacker, shape: Shape) -> None:
        self.writer = writer
        self._result = Picture.allocate(shape)  # It takes no memory unless it is written.

    def __call__(self, picture: Picture) -> Picture:
        self.writer.run(picture, self._result)
        return self._result


def _quantiser(quality: int) -> int:
    """FFmpeg's 1 to 31, in proportion to the factor that libjpeg takes for its tables."""
    percent = 5000 / quality if quality < 50 else 200 - 2 * quality
    return min(max(round(percent * 0.08), 1), 31)


class _FfmpegEncoder:
    def __init__(self, output: Output, shape: Shape) -> None:
        name, pixel_format = ("mjpeg", "yuvj420p") if output.fourcc == "MJPG" else ("png", shape.format)
        self._codec = ffmpeg.codec(name, "w", pixel_format, *shape.size)
        self._codec.time_base = Fraction(1, 30)
        if name == "mjpeg":
            # Optimal Huffman tables would make it keep every coefficient for a second pass.
            quantiser = str(_quantiser(output.quality))
            self._codec.options = {"qmin": quantiser, "qmax": quantiser, "huffman": "default"}
        self._frame: Any = av.VideoFrame(*shape.size, pixel_format)
        self._frame.pts = 0
        self._input = Picture.of_frame(shape, self._frame)

    def __call__(self, picture: Picture) -> memoryview:
        picture.copy_to(self._input)
        self._frame.pts += 1
        return memoryview(self._codec.encode(self._frame)[0])
