"""The steps that turn a decoded picture into an output. Loads no PyAV.

swscale has vector code for a few pairs of formats, and takes four times as long for the others. So YUYV goes to BGR
by way of planar 4:2:2, and scaling happens before the conversion to RGB.
"""

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from v4l2d.kernel.formats import ImageFormat

from . import convertible, pixels
from .output import Output
from .view import Turn

RGB = frozenset({"rgb24", "bgr24", "bgr0", "rgb0", "bgra", "rgba"})  # Those that are outputs.
# The outputs that libjpeg-turbo can write itself, with its names for them.
DIRECT_FORMATS = {"RGB3": "RGB", "BGR3": "BGR", "XR24": "BGRA", "AR24": "BGRA", "AB24": "RGBA", "GREY": "GRAY"}
_DEEP = frozenset(convertible.FFMPEG_NAMES[fourcc] for fourcc in convertible.DEEP)
_PACKED = ("yuyv422", "uyvy422", "yvyu422")
_PLANAR = {
    **dict.fromkeys(("yuv420p", "nv12", "nv21"), "yuv420p"),
    **dict.fromkeys(("yuv422p", "nv16", *_PACKED), "yuv422p"),
}
_TO_FULL_RANGE = "lut=" + ":".join(f"c{index}='(val-16)*255/219+0.5'" for index in range(3))


class Shape(NamedTuple):
    """The format, size and colour encoding of a picture."""

    format: str  # FFmpeg's name.
    width: int
    height: int
    matrix: str = ""  # Only Y'CbCr has one.
    range: str = "full"

    @property
    def size(self) -> tuple[int, int]:
        return self.width, self.height

    def resized(self, width: int, height: int) -> "Shape":
        return self._replace(width=width, height=height)


class Action(Enum):
    SCALE = auto()  # swscale: any change of format, size or range.
    SAMPLE = auto()  # The same, with the nearest pixel in place of a blend.
    FILTER = auto()
    STRETCH = auto()  # From 16 bits to the first byte of each pixel.
    RELABEL = auto()  # The same bytes, under another name.
    THIN = auto()  # From planar 4:2:2 to 4:2:0 with no copy, by skipping every other row of chroma.


class RecipeStep(NamedTuple):
    action: Action
    result: Shape
    filters: str = ""


def direct_reduction(image: ImageFormat, output: Output) -> int | None:
    """How often libjpeg-turbo halves the sides to give this output with no step but flips. None if it cannot."""
    is_whole = not (output.turn.is_sideways or output.padding) and output.view.zoom == 1
    sizes = [(image.width / 2**reduction, image.height / 2**reduction) for reduction in range(4)]
    size = output.width, output.height
    return (
        sizes.index(size)
        if image.fourcc in pixels.JPEG and output.fourcc in DIRECT_FORMATS and is_whole and size in sizes
        else None
    )


def jpeg_reduction(image: ImageFormat, outputs: Collection[Output]) -> int:
    """How often a JPEG decoder may halve the sides, so that no output has to be enlarged."""
    spare = 8
    for output in outputs:
        (width, height), (*_, kept_width, kept_height) = output.upright_size, output.crop(image.width, image.height)
        spare = min(spare, kept_width // width, kept_height // height)
    if spare >= 4:
        return spare.bit_length() - 1
    return 0  # Halving once saves less than it costs to scale RGB, or to turn that back into Y'CbCr.


def recipe(source: Shape, output: Output, has_turbo: bool = False) -> list[RecipeStep]:
    """`source` is already cropped. With `has_turbo`, JPEG's encoder also takes RGB and limited range."""
    steps = _Steps(source)
    is_deep = source.format in _DEEP
    if is_deep and not output.stretch and output.fourcc in ("Y16", convertible.PNG):
        _keep_values(steps, output)
    else:
        _to_eight_bits(steps, output)
        if output.fourcc == "Y16":
            _convert(steps, Shape("gray", output.width, output.height), output)
            steps.scale(format="gray16le")
        else:
            _convert(steps, _target(steps.last, output, has_turbo), output)
    return steps.steps


def _filters_for(turn: Turn) -> str:
    """At most one pass, since vflip only changes a stride."""
    if turn.is_sideways:
        return "transpose=" + (("clock", "cclock_flip"), ("clock_flip", "cclock"))[turn.across][turn.down]
    return ",".join(["hflip"] * turn.across + ["vflip"] * turn.down)


class _Steps:
    def __init__(self, source: Shape) -> None:
        self.steps: list[RecipeStep] = []
        self.last = source

    def add(self, action: Action, result: Shape, filters: str = "") -> None:
        if result != self.last or action in (Action.FILTER, Action.STRETCH):
            self.steps.append(RecipeStep(action, result, filters))
            self.last = result

    def scale(self, format: str) -> None:
        self.add(Action.SCALE, self.last._replace(format=format))

    def turn(self, turn: Turn) -> None:
        if turn.is_sideways:
            self._subsample_evenly()
        elif turn.across and self.last.format in _PACKED:
            self.scale("yuv422p")
        if filters := _filters_for(turn):
            self.add(Action.FILTER, self.last.resized(*turn.size(*self.last.size)), filters)

    def _subsample_evenly(self) -> None:
        """transpose takes only chroma that is subsampled alike both ways."""
        if self.last.format == "yuv422p":
            self.add(Action.THIN, self.last._replace(format="yuv420p"))
        elif self.last.matrix and self.last.format not in ("yuv420p", "nv12", "nv21"):
            is_paired = self.last.format in _PLANAR and not (self.last.width % 2 or self.last.height % 2)
            self.scale("yuv420p" if is_paired else "yuv444p")


def _keep_values(steps: _Steps, output: Output) -> None:
    _to_little_endian(steps)
    steps.add(Action.RELABEL, Shape("gray16le", *steps.last.size))
    steps.add(Action.SAMPLE, Shape("gray16le", *output.upright_size))
    steps.turn(output.turn)
    if output.fourcc == convertible.PNG:
        steps.scale("gray16be")


def _to_little_endian(steps: _Steps) -> None:
    if steps.last.format == "gray16be":
        steps.scale("gray16le")


def _to_eight_bits(steps: _Steps, output: Output) -> None:
    """Leaves Y'CbCr as it is, and makes full-range RGB or grey of all else."""
    source = steps.last
    if source.matrix:
        return
    if source.format in _DEEP and (output.stretch or source.format.startswith("gray16")):
        _to_little_endian(steps)
        steps.add(Action.RELABEL, Shape("gray16le", *source.size))
        steps.add(Action.STRETCH, Shape("ya8", *source.size))
    if steps.last.format in (*_DEEP, "ya8"):
        steps.scale("gray")
    elif source.format.startswith("bayer") or (source.range == "limited" and source.format != "gray"):
        steps.scale("rgb24")
    if steps.last.range == "limited":  # swscale knows the range only of Y'CbCr.
        steps.add(Action.FILTER, steps.last._replace(range="full"), _TO_FULL_RANGE)


def _target(source: Shape, output: Output, has_turbo: bool) -> Shape:
    size = output.width, output.height
    if output.fourcc == convertible.PNG:
        return Shape("rgb24", *size)
    if output.fourcc == "MJPG":
        if has_turbo and source.matrix != "bt601" and source.format != "gray":
            return Shape(source.format if source.format in RGB else "bgr0", *size)
        return Shape("yuv420p", *size, "bt601", source.range if has_turbo else "full")
    name = convertible.WITH_ALPHA.get(output.fourcc) or convertible.FFMPEG_NAMES[output.fourcc]
    if convertible.is_yuv(output.fourcc):
        return Shape(name, *size, output.encoding or "bt601", output.range)
    return Shape(name, *size)


def _convert(steps: _Steps, target: Shape, output: Output) -> None:
    source = steps.last
    if source.matrix and target.matrix and source.matrix != target.matrix:
        _convert(steps, Shape("bgr0", *target.size), output)
        steps.add(Action.SCALE, target)
        return
    turn = output.turn
    if turn.across and not turn.is_sideways and source == target and source.format in _PACKED:
        _mirror_packed(steps, turn)
        return
    # Planes are turned faster than RGB is, and a small picture faster than a large one.
    is_reduced = source.width * source.height > target.width * target.height
    if (turn.across or turn.is_sideways) and (is_reduced or not source.matrix):
        upright = (target if target.matrix or source.format not in _PLANAR else source).resized(*output.upright_size)
        if upright.matrix:
            is_paired = not (upright.width % 2 or upright.height % 2)
            planar = "yuv420p" if turn.is_sideways else _PLANAR[upright.format]
            upright = upright._replace(format=planar) if is_paired else upright._replace(format="yuv444p")
        steps.add(Action.SCALE, upright)
    steps.turn(turn)
    last = steps.last
    # The vector code takes pixels in pairs, and rows too.
    if last.format in _PLANAR and target.format in RGB and not (target.width % 2 or target.height % 2):
        planar = _PLANAR[last.format]
        if last.size != target.size:  # 4:2:0 is less work, and serves if it has room for all rows of chroma.
            planar = "yuv420p" if last.height * (2 if planar == "yuv422p" else 1) <= target.height else "yuv422p"
        steps.add(Action.SCALE, last.resized(*target.size)._replace(format=planar))
    # swscale packs 4:2:0 in one quick pass only if it may repeat the rows of chroma.
    only_packs = turn.is_sideways and target.format in _PACKED and last == target._replace(format="yuv420p")
    steps.add(Action.SAMPLE if only_packs else Action.SCALE, target)


def _mirror_packed(steps: _Steps, turn: Turn) -> None:
    """Two passes, where planes would take three. Reversed as 16-bit pixels, it has only Cb and Cr to swap."""
    packed = steps.last
    before, after = ("rgba", "bgra") if packed.format == "uyvy422" else ("argb", "abgr")
    steps.add(Action.RELABEL, Shape("gray16le", *packed.size))
    steps.turn(turn)
    steps.add(Action.RELABEL, Shape(before, packed.width // 2, packed.height))
    steps.scale(after)
