"""What the software controls do to a camera's picture: a turn, and the window that a zoom leaves."""

from typing import NamedTuple

Rectangle = tuple[int, int, int, int]  # Left, top, width and height.


class Turn(NamedTuple):
    """One of the eight orientations of a picture: the flips, and then a quarter turn clockwise if `is_sideways`."""

    across: bool = False
    down: bool = False
    is_sideways: bool = False

    @classmethod
    def of(cls, across: bool, down: bool, degrees: int) -> "Turn":
        is_over = degrees >= 180  # A half turn is both flips.
        return cls(across != is_over, down != is_over, degrees % 180 == 90)

    def then(self, other: "Turn") -> "Turn":
        across, down = (other.down, other.across) if self.is_sideways else (other.across, other.down)
        return Turn.of(self.across != across, self.down != down, 90 * (self.is_sideways + other.is_sideways))

    def size(self, width: int, height: int) -> tuple[int, int]:
        """After the turn, from that before it, or the other way round."""
        return (height, width) if self.is_sideways else (width, height)


class View(NamedTuple):
    turn: Turn = Turn()
    zoom: float = 1.0
    # Where the window lies in the camera's own frame, from -1 at its left or top edge to 1.
    x: float = 0.0
    y: float = 0.0

    @classmethod
    def of(cls, turn: Turn, zoom: float = 1.0, pan: float = 0.0, tilt: float = 0.0) -> "View":
        """`pan` and `tilt` go to the right and the top of the turned picture. Settings with no effect give `PLAIN`."""
        if zoom == 1:
            return cls(turn)
        x, y = (-tilt, -pan) if turn.is_sideways else (pan, -tilt)
        return cls(turn, zoom, -x if turn.across else x, -y if turn.down else y)

    def window(self, width: int, height: int) -> Rectangle:
        """In a frame of this size. Its corner is even, so that subsampled and Bayer formats keep their pattern."""
        (left, kept_width), (top, kept_height) = self._span(width, self.x), self._span(height, self.y)
        return left, top, kept_width, kept_height

    def _span(self, side: int, place: float) -> tuple[int, int]:
        kept = side if self.zoom == 1 else min(max(round(side / self.zoom / 2) * 2, 2), side)
        return round((side - kept) // 2 * (place + 1) / 2) * 2, kept


PLAIN = View()
