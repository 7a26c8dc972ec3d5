"""Making one output of decoded pictures, by following its recipe. Importing this loads PyAV."""

import mmap
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import av

from v4l2d.video.layout import Placement
from v4l2d.video.output import Output
from v4l2d.video.recipe import Action, Shape, recipe

from . import ffmpeg, libav
from .picture import Picture
from .steps import Filters, Scaler, Stretcher


class Renderer:
    def __init__(self, output: Output, is_stream: bool = True) -> None:
        """For a single picture, libjpeg-turbo would not repay the loading of NumPy."""
        self.layout = output.layout()
        self.output = output
        self._has_turbo = is_stream and output.fourcc == "MJPG" and libav.load_turbo()
        whole = ((0, self.layout.image.planes[0].size),)
        self.placement = None if self.layout.compressed else self.layout.place(whole)  # Of every raw frame.
        self._pipeline: _Pipeline | None = None

    def render(self, picture: Picture, memory: mmap.mmap) -> Placement | None:
        """Write the output into a buffer of `layout`. None if a compressed picture does not fit."""
        if self.placement is None:
            return self.layout.fill(memory, memoryview(self.encode(picture)))
        pipeline, picture = self._prepare(picture)
        planes = self.placement.planes
        offsets, strides = [plane.offset for plane in planes], [plane.stride for plane in planes]
        pipeline.run_into(picture, Picture.within(pipeline.result, memory, offsets, strides))
        return self.placement

    def encode(self, picture: Picture) -> bytes | memoryview:
        """For a compressed output."""
        pipeline, picture = self._prepare(picture)
        if pipeline.encoder is None:
            if self._has_turbo:
                from .turbo import TurboEncoder

                may_overwrite = pipeline.last_scaling() is not None  # Nothing else reads the scaler's picture.
                pipeline.encoder = TurboEncoder(pipeline.result, self.output.quality, may_overwrite)
            else:
                pipeline.encoder = _FfmpegEncoder(self.output, pipeline.result)
        return pipeline.encoder(pipeline.run(picture))

    def _prepare(self, picture: Picture) -> "tuple[_Pipeline, Picture]":
        picture = picture.seen_at(self.output.upright_size)
        picture = picture.cropped(*self.output.crop(*picture.shape.size))
        if self._pipeline is None or self._pipeline.source != picture.shape:
            self._pipeline = None  # Free its pictures before the next are allocated.
            self._pipeline = _Pipeline(picture.shape, self.output, self._has_turbo)
        return self._pipeline, picture


class _Pipeline:
    """The steps for one shape of source, with the pictures between them."""

    def __init__(self, source: Shape, output: Output, has_turbo: bool) -> None:
        self.source = self.result = source
        self.encoder: Callable[[Picture], bytes | memoryview] | None = None
        self._stages: list[Callable[[Picture], Picture]] = []
        is_upended = False
        for action, result, chain in recipe(source, output, has_turbo):
            if action is Action.FILTER:
                self._stages.append(Filters(self.result, result, chain).run)
                is_upended = chain.endswith("vflip")
            elif action is Action.STRETCH:
                self._stages.append(Stretcher(self.result, result, output.stretch).run)
            elif action is Action.RELABEL:
                self._stages.append(partial(Picture.relabelled, shape=result))
            elif action is Action.THIN:
                self._stages.append(partial(Picture.thinned, shape=result))
            else:
                self._stages.append(_Scaling(Scaler(self.result, result, action is Action.SCALE), result))
            self.result = result
        if has_turbo and is_upended and not self.last_scaling():  # libjpeg-turbo refuses a negative stride.
            self._stages.append(_Copying(self.result))

    def run(self, picture: Picture) -> Picture:
        for stage in self._stages:
            picture = stage(picture)
        return picture

    def run_into(self, picture: Picture, target: Picture) -> None:
        last = self.last_scaling() if target.suits_vector_code else None
        for stage in self._stages[:-1] if last else self._stages:
            picture = stage(picture)
        if last:
            last.scaler.run(picture, target)
        else:
            picture.copy_to(target)

    def last_scaling(self) -> "_Scaling | None":
        return self._stages[-1] if self._stages and isinstance(self._stages[-1], _Scaling) else None


class _Scaling:
    def __init__(self, scaler: Scaler, shape: Shape) -> None:
        self.scaler = scaler
        self.result = Picture.allocate(shape)  # It takes no memory unless it is written.

    def __call__(self, picture: Picture) -> Picture:
        self.scaler.run(picture, self.result)
        return self.result


class _Copying:
    def __init__(self, shape: Shape) -> None:
        self._result = Picture.allocate(shape)

    def __call__(self, picture: Picture) -> Picture:
        picture.copy_to(self._result)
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
            self._codec.options = dict.fromkeys(("qmin", "qmax"), str(_quantiser(output.quality)))
        self._frame: Any = av.VideoFrame(*shape.size, pixel_format)
        self._frame.pts = 0
        self._input = Picture.of_frame(shape, self._frame)

    def __call__(self, picture: Picture) -> memoryview:
        picture.copy_to(self._input)
        self._frame.pts += 1
        return memoryview(self._codec.encode(self._frame)[0])
