"""Three clients of one camera that numbers its frames, in every order of joining and leaving."""

import itertools
import statistics
import threading
from contextlib import ExitStack

import numpy
import pytest

import v4l2d

from .frames import decode, is_rising
from .waiting import until

CLIENTS = {"preview": {"width": 320, "height": 240, "fps": 5}, "call": {"width": 640, "height": 480, "fps": 15}}
# A client's name stands twice: for its joining, and for its leaving.
ORDERS = sorted(set(itertools.permutations([*CLIENTS, *CLIENTS, "snapshot"])))


def assert_whole(frame):
    """Below the first rows, which hold its number, a numbered frame has one luma and one chroma, also if converted."""
    body = numpy.asarray(frame)[4:]
    assert numpy.ptp(body[..., 0]) <= 1 and numpy.ptp(body[..., 1]) <= 1, "the frame is torn"


class Watcher:
    """Reads a stream on a thread of its own, and checks every frame."""

    def __init__(self, device, **options):
        self.stream = device.capture(format="YUYV", queue=8, **options)
        self.sequences, self.timestamps, self.states, self.failure = [], [], set(), None
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()

    def _watch(self):
        try:
            for frame in self.stream:
                assert frame.size == self.stream.format.frame_size
                assert_whole(frame)
                self.states.add(self.stream.state)
                self.sequences.append(frame.sequence)
                self.timestamps.append(frame.timestamp_ns)
        except (AssertionError, v4l2d.Error) as failure:
            self.failure = failure

    def next_rate(self, frames=6):
        """By the camera's timestamps."""
        start = len(self.timestamps)
        until(lambda: self.failure or len(self.timestamps) >= start + frames)
        assert self.failure is None
        stamps = self.timestamps[start : start + frames]
        return 1e9 / statistics.median(later - earlier for earlier, later in itertools.pairwise(stamps))

    def close(self):
        has_ended = self.stream.reason
        self.stream.close()
        self._thread.join()
        assert (self.failure, self.states) == (None, {"running"}) and is_rising(self.sequences)
        assert has_ended in (None, "closed")


def play(device, order):
    watchers = {}
    with ExitStack() as stack:
        for name in order:
            if name == "snapshot":
                assert decode(device.snapshot(width=1280, height=720)).shape == (720, 1280, 3)
            elif name in watchers:
                assert watchers[name].stream.reason is None
                watchers.pop(name).close()
            else:
                watchers[name] = Watcher(device, **CLIENTS[name])
                stack.callback(watchers[name].close)
            for client, watcher in watchers.items():
                got, wanted = watcher.stream.format, CLIENTS[client]
                assert {"width": got.width, "height": got.height, "fps": got.fps} == wanted
                until(lambda w=watcher, fps=wanted["fps"]: w.next_rate(4) == pytest.approx(fps, rel=0.15), timeout=90)
