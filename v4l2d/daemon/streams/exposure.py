"""Choosing a snapshot's frame: a lit one, once the exposure has settled."""

from collections import deque

WARM_UP = 2.0  # From the camera's first frame. After it, the picture is taken to be as good as it gets.
_DARK = 24
_STEADY = 2
_FRAMES_COMPARED = 4
_LONGEST_LOOK = 1.0


class ExposureJudge:
    def __init__(self, may_blink: bool) -> None:
        """An infrared emitter may light only every other frame."""
        self._may_blink = may_blink
        self._recent: deque[int] = deque(maxlen=_FRAMES_COMPARED)
        self._previous = -_DARK  # Of the last frame that was not one of the unlit.
        self._began = 0.0

    @property
    def has_seen_a_frame(self) -> bool:
        return bool(self._recent)

    def is_good(self, thumbnail: bytes, is_warm: bool, now: float) -> bool:
        brightness = sum(thumbnail) // max(len(thumbnail), 1)
        self._began = self._began or now
        self._recent.append(brightness)
        has_looked_enough = len(self._recent) == _FRAMES_COMPARED or now >= self._began + _LONGEST_LOOK
        if brightness + _STEADY < max(self._recent) * 2 // 3:
            return False
        is_steady, self._previous = abs(brightness - self._previous) <= _STEADY, brightness
        if brightness < _DARK or (self._may_blink and len(self._recent) == 1):
            return is_warm and has_looked_enough
        return is_warm or is_steady
