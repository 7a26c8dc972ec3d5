"""The steps that turn a decoded picture into an output. Loads no PyAV.

swscale has vector code for a few pairs of formats, and takes four times as long for the others. So YUYV goes to BGR
by way of planar 4:2:2, and scaling happens before the conversion to RGB. libyuv, where the system has it, takes the
steps that keep the size of a Y'CbCr picture, and several such steps in a row become one.
"""

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from v4l2d.kernel.formats import ImageFormat

from . import convertible
from .output import Output
from .view import PLAIN, Turn

RGB = frozenset({"rgb24", "bgr24", "bgr0", "rgb0", "bgra", "rgba"})  # Those that are outputs.
# libyuv's names for the colour encodings that it turns into RGB. In limited BT.709 its blue is up to 14 levels off.
YUV_CONSTANTS = {
    ("bt601", "limited"): "kYuvI601Constants",
    ("bt601", "full"): "kYuvJPEGConstants",
    ("bt709", "full"): "kYuvF709Constants",
}
STRIP_PIXELS = 512 << 10  # libyuv's passes take about so many at a time.
_DEEP = frozenset(convertible.FFMPEG_NAMES[fourcc] for fourcc in convertible.DEEP)
PACKED = ("yuyv422", "uyvy422", "yvyu422")
_PLANAR = {
    **dict.fromkeys(("yuv420p", "nv12", "nv21"), "yuv420p"),
    **dict.fromkeys(("yuv422p", "nv16", *PACKED), "yuv422p"),
}
_REPACKED = frozenset({"yuyv422", "uyvy422", "yuv422p", "yuv420p", "nv12"})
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
    REPACK = auto()  # libyuv: a change of format or range, and mirroring.
    FILTER = auto()
    UPEND = auto()  # Upside down with no copy.
    STRETCH = auto()  # From 16 bits to the first byte of each pixel.
    RELABEL = auto()  # The same bytes, under another name.
    THIN = auto()  # From planar 4:2:2 to 4:2:0 with no copy, by skipping every other row of chroma.


class RecipeStep(NamedTuple):
    action: Action
    result: Shape
    filters: str = ""
    turn: Turn = PLAIN.turn  # Of a REPACK, which mirrors if it is `across`. An UPEND before it has done the rest.


class Libraries(NamedTuple):
    """Which of the optional libraries a recipe may use."""

    turbojpeg: bool = False
    yuv: bool = False


class JpegDecoding(NamedTuple):
    """The pictures that a JPEG decoder is asked for. FFmpeg may give larger ones, and always gives planes."""

    reduction: int = 0  # How often the sides are halved. Each pixel is then the mean of those that it stands for.
    packed: str = ""  # An RGB format or grey, in place of the JPEG's own planes.


WHOLE_PLANES = JpegDecoding()


def can_repack(source: Shape, result: Shape) -> bool:
    if source.format not in _REPACKED or source.size != result.size or source.width % 2 or source.height % 2:
        return False
    if result.format in RGB:
        return (source.matrix, source.range) in YUV_CONSTANTS
    if (source.range, result.range) == ("limited", "full") and source.width % 16:  # That takes 8 samples at a time.
        return False
    adds_chroma_rows = result.format == "yuv422p" and _PLANAR[source.format] == "yuv420p"
    return result.format in _REPACKED and source.matrix == result.matrix and not adds_chroma_rows


def jpeg_decoding(image: ImageFormat, outputs: Collection[Output]) -> JpegDecoding:
    """Straight to RGB or grey if all outputs want that. Only planes are scaled, or turned sideways, quickly."""
    reduction, names = jpeg_reduction(image, outputs), {_format_of(output) for output in outputs}
    sizes = {(output.width << reduction, output.height << reduction) for output in outputs}
    is_ready = sizes == {(image.width, image.height)} and not any(
        output.turn.is_sideways or output.view.zoom != 1 for output in outputs
    )
    is_packed = names == {"gray"} or (len(names) == 1 and names <= RGB and is_ready)
    return JpegDecoding(reduction, names.pop() if is_packed else "")


def jpeg_reduction(image: ImageFormat, outputs: Collection[Output]) -> int:
    """How often a JPEG decoder may halve the sides, so that no output has to be enlarged."""
    reduction = 3
    for output in outputs:
        (width, height), (*_, kept_width, kept_height) = output.upright_size, output.crop(image.width, image.height)
        spare = min(kept_width // width, kept_height // height)
        # Scaling on from a half to a third would leave more aliasing than the triangle filter alone does.
        is_half = (kept_width, kept_height) == (2 * width, 2 * height)
        reduction = min(reduction, spare.bit_length() - 1 if spare >= 4 or is_half else 0)
    return reduction


def recipe(source: Shape, output: Output, libraries: Libraries) -> list[RecipeStep]:
    """`source` is already cropped."""
    steps = _Steps(source, libraries.yuv)
    is_deep = source.format in _DEEP
    if is_deep and not output.stretch and output.fourcc in ("Y16", convertible.PNG):
        _keep_values(steps, output)
    else:
        _to_eight_bits(steps, output)
        if output.fourcc == "Y16":
            _convert(steps, Shape("gray", output.width, output.height), output)
            steps.scale(format="gray16le")
        else:
            _convert(steps, _target(steps.last, output, libraries.turbojpeg), output)
    return steps.steps


class _Steps:
    def __init__(self, source: Shape, has_yuv: bool) -> None:
        self.steps: list[RecipeStep] = []
        self.last = self._source = source
        self.has_yuv = has_yuv

    def add(self, action: Action, result: Shape, filters: str = "") -> None:
        if result == self.last and action not in (Action.FILTER, Action.STRETCH, Action.UPEND):
            return
        if action in (Action.SCALE, Action.SAMPLE) and self.has_yuv and can_repack(self.last, result):
            self._repack(result)
        else:
            self.steps.append(RecipeStep(action, result, filters))
            self.last = result

    def scale(self, format: str) -> None:
        self.add(Action.SCALE, self.last._replace(format=format))

    def turn(self, turn: Turn) -> None:
        """In at most one pass."""
        if turn.is_sideways:
            self._subsample_evenly()
            direction = (("clock", "cclock_flip"), ("clock_flip", "cclock"))[turn.across][turn.down]
            self.add(Action.FILTER, self.last.resized(*turn.size(*self.last.size)), f"transpose={direction}")
            return
        if turn.down:
            self.add(Action.UPEND, self.last)
        if turn.across and self.has_yuv and (self.last.format in (*RGB, "gray") or can_repack(self.last, self.last)):
            self._repack(self.last, turn)
        elif turn.across:
            if self.last.format in PACKED:
                self.scale("yuv422p")
            self.add(Action.FILTER, self.last, "hflip")

    def _repack(self, result: Shape, turn: Turn = PLAIN.turn) -> None:
        """As a part of the step before, if that is libyuv's too."""
        if self.steps and self.steps[-1].action is Action.REPACK:
            start = self.steps[-2].result if len(self.steps) > 1 else self._source
            if can_repack(start, result):
                turn = self.steps.pop().turn.then(turn)
        self.steps.append(RecipeStep(Action.REPACK, result, turn=turn))
        self.last = result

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
        # libturbojpeg takes RGB too. From planes with an odd side, it would read one more row or column.
        is_odd = output.width % 2 or output.height % 2
        if has_turbo and (is_odd or (source.matrix != "bt601" and source.format != "gray")):
            return Shape(source.format if source.format in RGB else "bgr0", *size)
        return Shape("yuv420p", *size, "bt601", "full")
    if convertible.is_yuv(output.fourcc):
        return Shape(_format_of(output), *size, output.encoding or "bt601", output.range)
    return Shape(_format_of(output), *size)


def _format_of(output: Output) -> str:
    """Empty for a compressed one."""
    return convertible.WITH_ALPHA.get(output.fourcc) or convertible.FFMPEG_NAMES.get(output.fourcc, "")


def _convert(steps: _Steps, target: Shape, output: Output) -> None:
    source = steps.last
    if source.matrix and target.matrix and source.matrix != target.matrix:
        _convert(steps, Shape("bgr0", *target.size), output)
        steps.add(Action.SCALE, target)
        return
    turn = output.turn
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
    if steps.has_yuv and last.matrix and target.matrix and last.size != target.size:
        # swscale is slow to pack and to change the range, so it only scales.
        scaled = target._replace(format=_PLANAR[target.format] if target.format in PACKED else target.format)
        if can_repack(scaled := scaled._replace(range=last.range), target):
            steps.add(Action.SCALE, scaled)
    # swscale packs 4:2:0 in one quick pass only if it may repeat the rows of chroma.
    only_packs = turn.is_sideways and target.format in PACKED and last == target._replace(format="yuv420p")
    steps.add(Action.SAMPLE if only_packs else Action.SCALE, target)
