"""The demo camera's picture: colour bars over a grey ramp, and a moving box."""

from v4l2d.kernel.formats import ImageFormat

from . import controls
from .encoding import Band, Colour, encode
from .inputs import Inputs

_LEVELS = ((1, 1, 1), (1, 1, 0), (0, 1, 1), (0, 1, 0), (1, 0, 1), (1, 0, 0), (0, 0, 1), (0, 0, 0))
_BARS = [(191 * red, 191 * green, 191 * blue) for red, green, blue in _LEVELS]
_RAMP = [(level, level, level) for level in range(0, 256, 17)]
_TRACK, _BOX = (32, 36, 48), (255, 160, 32)
_BOX_WIDTH = 0.08


def paint_scene(image: ImageFormat, knobs: controls.DemoControls, inputs: Inputs) -> list[bytes]:
    knobs.travelled += controls.SPEED.menu[knobs[controls.SPEED]]
    position = abs((knobs.travelled + knobs[controls.HEAD_START]) % 2000 - 1000) / 1000 * (1 - _BOX_WIDTH)
    bars = [colour if knobs[controls.BARS] >> index & 1 else _TRACK for index, colour in enumerate(_BARS)]
    # Each strip and each patch in it is given by where it ends, as a fraction of the whole picture.
    strips = [
        (0.66, _evenly(bars)),
        (0.70, [(1.0, _TRACK)]),
        (0.84, [(position, _TRACK), (position + _BOX_WIDTH, _BOX), (1.0, _TRACK)]),
        (0.88, [(1.0, _TRACK)]),
        (1.0, _evenly(_RAMP)),
    ]
    crop, bounds = inputs.crop, inputs.bounds
    across = (crop.left / bounds.width, crop.width / bounds.width) if bounds.width else (0.0, 1.0)
    down = (crop.top / bounds.height, crop.height / bounds.height) if bounds.height else (0.0, 1.0)
    bands = []
    for rows, (_, patches) in zip(_lengths([end for end, _ in strips], down, image.height), strips, strict=True):
        widths = _lengths([end for end, _ in patches], across, image.width)
        runs = [(width, _adjust(colour, knobs)) for width, (_, colour) in zip(widths, patches, strict=True)]
        bands.append(Band(rows, tuple(reversed(runs) if knobs[controls.MIRROR] else runs)))
    return encode(image, bands)


def _evenly(colours: list[Colour]) -> list[tuple[float, Colour]]:
    return [((index + 1) / len(colours), colour) for index, colour in enumerate(colours)]


def _lengths(ends: list[float], window: tuple[float, float], total: int) -> list[int]:
    """The even number of pixels that each stretch takes, when `window` (a start and a size) fills `total`."""
    start, size = window
    edges = [min(max(round((end - start) / size * total / 2) * 2, 0), total) for end in ends[:-1]]
    return [right - left for left, right in zip([0, *edges], [*edges, total], strict=True)]


def _adjust(colour: Colour, knobs: controls.DemoControls) -> Colour:
    warmth = 0 if knobs[controls.AUTO_WHITE] else (knobs[controls.TEMPERATURE] - controls.TEMPERATURE.default) // 60
    red, green, blue = (
        min(max((level - 128) * knobs[controls.CONTRAST] // 50 + 128 + knobs[controls.BRIGHTNESS] + tint, 0), 255)
        for level, tint in zip(colour, (warmth, 0, -warmth), strict=True)
    )
    return red, green, blue
