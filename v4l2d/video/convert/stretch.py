"""Making 16-bit pictures visible. Depth and thermal cameras use a narrow part of the 65,536 values."""

import bisect

from v4l2d.video.recipe import Shape

from .filters import Filters
from .picture import Picture

_SAMPLES = 4096
_GOLDEN_RATIO = 0.618034
_OUTLIERS = 0.02  # At each end. A thermal camera's telemetry rows are less than that.
_NARROWEST = 16
_WHITE = 0xFFFF
_DRIFT = 0.1


class Stretcher:
    def __init__(self, source: Shape, result: Shape, always: bool) -> None:
        """Unless `always`, a picture that spans half of all values is taken for an ordinary one, and left alone."""
        self._shapes = source, result
        self._always = always
        self._limits = (0, 0)
        self._filters: Filters | None = None

    def run(self, picture: Picture) -> Picture:
        low, high = value_range(picture)
        if high - low > _WHITE // 2 and not self._always:
            low, high = 0, _WHITE
        # Following every change would flicker, and a new table costs more than a frame.
        drift = max(abs(low - self._limits[0]), abs(high - self._limits[1]))
        if self._filters is None or drift > _DRIFT * (high - low):
            self._limits, self._filters = (low, high), None  # So that there are never two.
            self._filters = Filters(*self._shapes, f"lut=c0='clip((val-{low})*255/{high - low}+0.5,0,255)'")
        return self._filters.run(picture)


def value_range(picture: Picture) -> tuple[int, int]:
    """The values for black and white, from samples. 0 and 65,535 mean "no measurement", and do not count."""
    width, height = picture.shape.size
    plane, stride = picture.plane(0), picture.strides[0]
    step = width * height // _SAMPLES | 1
    values: list[int] = []
    for row in range(height):  # Each row starts elsewhere, so that no row or column weighs more than its share.
        first = int(row * _GOLDEN_RATIO * step) % step
        values += plane[row * stride : row * stride + width * 2].cast("H")[first::step]
    values.sort()
    values = values[bisect.bisect_right(values, 0) : bisect.bisect_left(values, _WHITE)]
    if not values:
        return 0, _WHITE
    outliers = int(len(values) * _OUTLIERS)
    low, high = values[outliers], values[-1 - outliers]
    if high - low < _NARROWEST:  # Noise alone is not spread from black to white.
        low = max((low + high - _NARROWEST) // 2, 0)
        high = low + _NARROWEST
    return low, high
