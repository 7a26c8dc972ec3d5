"""Reading several streams as sets of frames that were taken at the same time."""

import math
import numbers
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Generic, Protocol, TypeVar, Unpack

from v4l2d import errors
from v4l2d.common import usual
from v4l2d.common.protocol import LONGEST_QUEUE
from v4l2d.common.text import shown

from .channel import readable
from .connection import Closable
from .frames import Frame
from .manager import Selector, capture
from .options import CaptureOptions
from .stream import INTER_FRAME, Stream

_INTERVALS_KEPT = 5
_JITTER = 0.1


class Stamped(Protocol):
    sequence: int
    timestamp_ns: int


_F = TypeVar("_F", bound=Stamped)


class Matcher(Generic[_F]):
    """Finds the frames that belong together. It does no I/O, and all its times are in nanoseconds."""

    def __init__(self, periods: Sequence[float], tolerance: float | None = None) -> None:
        self.held: list[deque[_F]] = [deque() for _ in periods]
        self.closest = math.inf  # The smallest spread that was refused since the last set.
        self._tolerance = tolerance
        self._intervals = [deque([period] * _INTERVALS_KEPT, _INTERVALS_KEPT) for period in periods]
        self._last: list[tuple[int, int] | None] = [None for _ in periods]

    @property
    def tolerance(self) -> float:
        """By default just enough that each frame of the slowest camera finds partners, whatever the phases.

        Of n cameras with one period, some n frames always lie within (n - 1) / n of that period. The periods are
        measured, since a camera in dim light is slower than it says.
        """
        if self._tolerance is not None:
            return self._tolerance
        periods = sorted(sorted(intervals)[_INTERVALS_KEPT // 2] for intervals in self._intervals)
        return periods[-2:][0] * (1 - (1 - _JITTER) / len(periods))

    def add(self, camera: int, frame: _F) -> None:
        if (last := self._last[camera]) and frame.sequence > last[0]:
            self._intervals[camera].append((frame.timestamp_ns - last[1]) / (frame.sequence - last[0]))
        self._last[camera] = frame.sequence, frame.timestamp_ns
        self.held[camera].append(frame)

    def take(self) -> tuple[_F, ...] | None:
        """The earliest set. Frames that can be in no set any more are dropped."""
        tolerance = self.tolerance
        while all(self.held):
            oldest = min(self.held, key=lambda frames: frames[0].timestamp_ns)
            spread = max(frames[0].timestamp_ns for frames in self.held) - oldest[0].timestamp_ns
            if spread <= tolerance:
                self.closest = math.inf
                return tuple(frames.popleft() for frames in self.held)
            self.closest = min(self.closest, spread)
            oldest.popleft()
        return None


class StreamGroup(Closable):
    """Iterating gives tuples with one frame of each stream. Nothing else may read them, and it closes them."""

    def __init__(self, streams: Iterable[Stream], tolerance: float | None = None) -> None:
        """`tolerance` is the most seconds between the first and the last frame of a set."""
        self.streams = tuple(streams)
        _check_streams(self.streams)
        periods = [1e9 / (stream.format.fps or usual.FPS) for stream in self.streams]
        self._matcher = Matcher[Frame](periods, _nanoseconds(tolerance))

    def __iter__(self) -> Iterator[tuple[Frame, ...]]:
        return iter(self.read, None)

    @property
    def tolerance(self) -> float:
        return self._matcher.tolerance / 1e9

    def read(self, timeout: float | None = None, latest: bool = False) -> tuple[Frame, ...] | None:
        """Release the last set and wait for the next; with `latest`, skip all that is queued. None at the end."""
        deadline = None if timeout is None else time.monotonic() + timeout
        if latest:
            self._skip_queued()
        while not (frames := self._matcher.take()):
            self._release_unheld()
            if self._receive_missing():
                continue
            for stream, held in zip(self.streams, self._matcher.held, strict=True):
                if stream.reason and not held:
                    stream._raise_if_broken()
                    return None
            if deadline is not None and time.monotonic() >= deadline:
                raise self._timeout(timeout)
            self._receive_ahead()
            self._wait(deadline)
        return frames

    def close(self) -> None:
        """Safe to repeat, and to call while another thread reads."""
        for stream in self.streams:
            stream.close()

    def _receive(self, index: int) -> bool:
        if frame := self.streams[index]._take(latest=False, raises=False):
            self._matcher.add(index, frame)
        return frame is not None

    def _receive_missing(self) -> bool:
        return sum(self._receive(index) for index, held in enumerate(self._matcher.held) if not held) > 0

    def _receive_ahead(self) -> None:
        """While a slow camera is awaited, a full queue would drop the very frames that match its next one."""
        for index, (stream, held) in enumerate(zip(self.streams, self._matcher.held, strict=True)):
            if held and self._receive(index) and len(held) >= stream._channel.queue:
                held.popleft()
        self._release_unheld()

    def _skip_queued(self) -> None:
        for index, held in enumerate(self._matcher.held):
            while self._receive(index):
                pass
            held.clear()

    def _release_unheld(self) -> None:
        for stream, held in zip(self.streams, self._matcher.held, strict=True):
            if not held:
                stream._channel.release()
            elif stream._channel.received:  # After a reconnection, the held frames are of the earlier channel.
                stream._channel.release_before(held[0].sequence)

    def _wait(self, deadline: float | None) -> None:
        sockets = []
        for stream, held in zip(self.streams, self._matcher.held, strict=True):
            if stream.reason is None:
                sockets.append(stream._channel.socket)
            elif not held:
                return
        with suppress(ValueError):  # Another thread has just closed a socket.
            readable(sockets, deadline)

    def _timeout(self, timeout: float | None) -> errors.Error:
        if self._matcher.closest < math.inf:
            cause = (
                f"The closest were {self._matcher.closest / 1e6:.3g} ms apart, and `tolerance` is "
                f"{self.tolerance * 1e3:.3g} ms. Raise it or leave it out, unless the cameras share a trigger."
            )
        else:
            cause = f"The streams are {', '.join(stream.state for stream in self.streams)}."
        return errors.Timeout(f"No matching frames came in {timeout:g} s. {cause}")


def capture_together(
    *selectors: Selector, tolerance: float | None = None, **options: Unpack[CaptureOptions]
) -> StreamGroup:
    """Capture from each camera with the same options. If one fails, none is left running."""
    _nanoseconds(tolerance)
    options["queue"] = options.get("queue") or LONGEST_QUEUE
    if options.get("frames"):
        raise errors.InvalidArgument("Cameras start in turn, so `frames` would end them apart. Use itertools.islice.")
    if options.get("fps") and options.get("align") is None:
        options["align"] = True
    with ExitStack() as on_failure:
        group = StreamGroup([on_failure.enter_context(_capture(each, options)) for each in selectors], tolerance)
        on_failure.pop_all()
    return group


def _capture(selector: Selector, options: CaptureOptions) -> Stream:
    try:
        return capture(selector, **options)
    except errors.InvalidArgument as error:
        if 'no option "align"' not in str(error):
            raise
    earlier: CaptureOptions = {**options, "align": None}  # For the daemon of an earlier release.
    return capture(selector, **earlier)


def _nanoseconds(tolerance: object) -> float | None:
    if tolerance is None:
        return None
    if isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool) and float(tolerance) >= 0:
        return float(tolerance) * 1e9
    raise errors.InvalidArgument(f"`tolerance` cannot be {shown(tolerance)}. Give seconds, such as 0.005.")


def _check_streams(streams: tuple[Stream, ...]) -> None:
    if not streams or not all(isinstance(each, Stream) for each in streams) or len({*streams}) < len(streams):
        raise errors.InvalidArgument('A group takes different streams: try `capture_together("left", "right")`.')
    for stream in streams:
        if stream.format.format in INTER_FRAME:
            raise errors.InvalidArgument(
                f'{stream.format.format} cannot be decoded with frames left out. Give a format such as "bgr24".'
            )
        if stream._channel.queue < 2:
            raise errors.InvalidArgument("Frames must wait for their partners. Give a `queue` of 2 or more.")
