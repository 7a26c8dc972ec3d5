"""A camera's JPEGs on two threads: only when one is too slow, always in order, and within the user's limit."""

import os
import queue
import threading
import time
from collections import defaultdict
from types import SimpleNamespace

import pytest

from tests.rig.footage import camera_playing
from tests.support.footage import jpeg_of, layout_of, number_in, numbered, unpack
from tests.support.frames import is_rising, take
from tests.support.waiting import until
from v4l2d import errors
from v4l2d.daemon.streams import conversion, quota
from v4l2d.video import footprint
from v4l2d.video.convert import decoders
from v4l2d.video.output import Output

SIZE = 320, 240
PATIENCE = 30


class Line:
    """A `Decoder` whose every frame takes until the test lets it finish. A frame's picture is its number."""

    def __init__(self, monkeypatch, fourcc="MJPG", cores=2, size=SIZE):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores))
        monkeypatch.setattr(decoders, "decoder_for", lambda *_: self)
        self.output, self.lock = Output.converted("NV12", *SIZE), threading.Lock()
        self.begun, self.passed_on, self.failed = queue.Queue(), queue.Queue(), threading.Event()
        self.threads, self.drops, self.sent = set(), 0, 1
        self._results, self._offered = defaultdict(queue.Queue), 0
        with self.lock:
            self.decoder = conversion.Decoder(layout_of(fourcc, *size), self.lock, self.failed.set)
            self.decoder.converters = (self,)

    def offer(self):
        with self.lock:
            self._offered += 1
            self._results[self._offered].queue.clear()  # Made here, since two threads could race to make it.
            self.decoder.offer(SimpleNamespace(sequence=self._offered, tight_planes=lambda: [b""]))
        return self._offered

    def begin(self):
        number = self.offer()
        assert self.begun.get(timeout=PATIENCE) == number
        return number

    def finish(self, number, result=...):
        self._results[number].put(number if result is ... else result)

    def next_picture(self):
        return self.passed_on.get(timeout=PATIENCE)

    def fall_behind(self):
        """Each frame is waiting before the last is done. Returns the one that is under way in the end."""
        number = self.begin()
        for _ in range(conversion._LATE_FRAMES):
            self.offer()
            self.finish(number)
            assert self.next_picture() == number
            number += 1
            assert self.begun.get(timeout=PATIENCE) == number
        return number

    def close(self):
        with self.lock:
            self.decoder.close()
        for number in range(1, self._offered + 1):
            self.finish(number)
        until(lambda: self.decoder.is_finished)

    # The decoder calls the rest, as those of its codec, its converter and that one's sink.

    def decode(self, _, number):
        self.threads.add(threading.current_thread())
        self.begun.put(number)
        if isinstance(result := self._results[number].get(timeout=PATIENCE), Exception):
            raise result
        return result

    def admit(self, frame):
        return {self: frame.sequence}

    def offer_decoded(self, frame, _, picture):
        assert picture == frame.sequence
        self.passed_on.put(picture)

    def drop(self):
        self.drops += 1


@pytest.fixture
def line(request, monkeypatch):
    monkeypatch.setattr(conversion, "_IDLE_SECONDS", PATIENCE)
    line = Line(monkeypatch, *getattr(request, "param", ()))
    yield line
    line.close()


def test_one_thread_that_keeps_up_stays_alone_and_holds_no_picture_back(line):
    for _ in range(10):
        line.finish(first := line.begin())
        assert line.next_picture() == first
        slow, waiting = line.begin(), line.offer()  # A hiccup.
        for number in (slow, waiting):
            line.finish(number)
            assert line.next_picture() == number
        assert line.begun.get(timeout=PATIENCE) == waiting
    assert line.decoder._threads == len(line.threads) == 1


def test_a_picture_that_is_done_early_waits_for_the_one_before(line):
    first, second = line.fall_behind(), line.begin()
    line.finish(second)
    until(lambda: line.decoder._turn._waiters)
    assert line.passed_on.empty()
    line.finish(first)
    assert [line.next_picture(), line.next_picture()] == [first, second] and len(line.threads) == 2


def test_a_picture_does_not_wait_for_the_one_after(line):
    first, _ = line.fall_behind(), line.begin()
    line.finish(first)
    assert line.next_picture() == first


def test_a_corrupt_frame_holds_up_no_other(line):
    first, second = line.fall_behind(), line.begin()
    line.finish(second)
    line.finish(first, None)
    assert line.next_picture() == second and line.drops == 1


def test_two_threads_that_fall_behind_get_no_third(line):
    first, _ = line.fall_behind(), line.begin()
    for number in range(first, first + 10):
        waiting = line.offer()
        line.finish(number)
        assert (line.next_picture(), line.begun.get(timeout=PATIENCE)) == (number, waiting)
    assert line.decoder._threads == len(line.threads) == 2


@pytest.mark.parametrize("line", [("H264", 2), ("MJPG", 1), ("MJPG", 2, (8000, 6000))], indirect=True, ids=str)
def test_no_thread_is_added_for_h264_one_core_or_a_huge_mode(line):
    line.fall_behind()
    assert line.decoder._threads == 1


def test_the_extra_thread_ends_when_it_is_idle_and_returns_when_it_is_needed(line, monkeypatch):
    for _ in range(2):
        monkeypatch.setattr(conversion, "_IDLE_SECONDS", PATIENCE)
        numbers = [line.fall_behind(), line.begin()]
        monkeypatch.setattr(conversion, "_IDLE_SECONDS", 0)
        for number in numbers:
            line.finish(number)
            assert line.next_picture() == number
        until(lambda: line.decoder._threads == 1)


def test_the_stream_goes_on_if_no_thread_can_be_added(line, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    line.finish(number := line.fall_behind())
    assert line.next_picture() == number and not line.failed.is_set()


@pytest.mark.parametrize("dying", [0, 1])
def test_when_one_thread_dies_the_other_ends_too(line, dying):
    numbers = [line.fall_behind(), line.begin()]
    line.finish(numbers.pop(dying), MemoryError())
    line.finish(*numbers)
    until(lambda: line.decoder.is_finished)
    assert line.failed.is_set() and line.decoder.error


def slow_down_decoding(node):
    """A frame takes 1.5 or 2.5 frame periods in turn, so that many are done before the one before."""
    decode, node.decoding_threads = decoders.JpegDecoder.decode, set()
    os.sched_getaffinity = lambda _: range(2)

    def decode_slowly(decoder, planes, sequence):
        node.decoding_threads.add(threading.current_thread())
        time.sleep(0.083 if sequence % 2 else 0.05)
        return decode(decoder, planes, sequence)

    decoders.JpegDecoder.decode = decode_slowly


def decoding_threads(node):
    return sum(thread.is_alive() for thread in node.decoding_threads)


def test_a_slow_decoder_gives_its_clients_the_right_pictures_in_order(rig):
    def sequence_and_number(frame):
        return frame.sequence, number_in(unpack("BGR3", bytes(frame.data), *SIZE)[..., 0])

    camera = camera_playing(rig, "MJPG", SIZE, [jpeg_of(numbered(number)) for number in range(10)])
    rig.apply(slow_down_decoding)
    with camera.capture(format="bgr24", queue=8) as stream:
        until(lambda: stream.read(PATIENCE, latest=True) and rig.apply(decoding_threads) == 2)
        seen = take(stream, 30, sequence_and_number)
    assert is_rising(seen) and all(sequence % 10 == number for sequence, number in seen)
    until(lambda: rig.apply(decoding_threads) == 0)


def limit_memory(_, threads):
    """Room for one thread's 42 MiB of pictures at 1080p, and for the rest of a small stream."""
    footprint.JPEG_THREADS, quota.MOST_MEMORY = threads, 64 << 20


def test_the_extra_threads_pictures_count_against_the_users_memory(rig):
    camera = camera_playing(rig, "MJPG", SIZE, [jpeg_of(numbered(0))])
    rig.apply(limit_memory, 2)
    with pytest.raises(errors.LimitExceeded, match="memory"):
        camera.capture(format="nv12")
    rig.apply(limit_memory, 1)
    with camera.capture(format="nv12") as stream:
        assert stream.read(PATIENCE)
