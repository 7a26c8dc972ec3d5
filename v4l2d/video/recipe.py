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

RGB = frozenset({"rgb24", "bgr24", "bgr0", "rgb0", "bgra", "rgba"})  # Those that are outputs.
# The outputs that libjpeg-turbo can write itself, with its names for them.
DIRECT_FORMATS = {"RGB3": "RGB", "BGR3": "BGR", "XR24": "BGRA", "AR24": "BGRA", "AB24": "RGBA", "GREY": "GRAY"}
_DEEP = frozenset(convertible.FFMPEG_NAMES[fourcc] for fourcc in convertible.DEEP)
_PLANAR = {
    **dict.fromkeys(("yuv420p", "nv12", "nv21"), "yuv420p"),
    **dict.fromkeys(("yuv422p", "yuyv422", "uyvy422", "yvyu422", "nv16"), "yuv422p"),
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


class Action(Enum):
    SCALE = auto()  # swscale: any change of format, size or range.
    SAMPLE = auto()  # The same, with the nearest pixel in place of a blend.
    FILTER = auto()
    STRETCH = auto()  # From 16 bits to the first byte of each pixel.
    RELABEL = auto()  # The same bytes, under another name.


class RecipeStep(NamedTuple):
    action: Action
    result: Shape
    filters: str = ""


def direct_reduction(image: ImageFormat, output: Output) -> int | None:
    """How often libjpeg-turbo halves the sides to give this output with no further step. None if it cannot."""
    is_plain = output.fourcc in DIRECT_FORMATS and not (any(output.turn) or output.padding) and output.view.zoom == 1
    sizes = [(image.width / 2**reduction, image.height / 2**reduction) for reduction in range(4)]
    size = output.width, output.height
    return sizes.index(size) if image.fourcc in pixels.JPEG and is_plain and size in sizes else None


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

    def turn(self, output: Output) -> None:
        if filters := _turns(output):
            self.add(Action.FILTER, self.last._replace(width=output.width, height=output.height), filters)


def _turns(output: Output) -> str:
    """The flip comes first. With the rotation it makes at most one pass, since vflip only changes a stride."""
    across, down, is_sideways = output.turn
    if is_sideways:
        return "transpose=" + (("clock", "cclock_flip"), ("clock_flip", "cclock"))[across][down]
    return ",".join(["hflip"] * across + ["vflip"] * down)


def _keep_values(steps: _Steps, output: Output) -> None:
    _to_little_endian(steps)
    steps.add(Action.RELABEL, Shape("gray16le", *steps.last.size))
    steps.add(Action.SAMPLE, Shape("gray16le", *output.upright_size))
    steps.turn(output)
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
    width, height = output.upright_size
    upright, is_sideways = target._replace(width=width, height=height), output.turn.is_sideways
    # The vector code takes pixels in pairs, and rows too.
    if source.format in _PLANAR and target.format in RGB and not (width % 2 or height % 2):
        planar = _PLANAR[source.format] if source.size == upright.size else "yuv422p"
        steps.add(Action.SCALE, source._replace(format=planar, width=width, height=height))
        if not is_sideways:  # Planes are flipped faster than RGB is.
            steps.turn(output)
            steps.add(Action.SCALE, target)
            return
    if _turns(output) and target.matrix:
        # The filters take no packed Y'CbCr, and transpose only chroma that is subsampled alike both ways.
        planar = _PLANAR[target.format]
        upright = upright._replace(format="yuv444p" if is_sideways and planar == "yuv422p" else planar)
    steps.add(Action.SCALE, upright)
    steps.turn(output)
    steps.add(Action.SCALE, target)
