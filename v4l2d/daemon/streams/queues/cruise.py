"""The cheapest way to pass frames on, for as long as nothing happens.

That is while the driver fills user pointers with whole frames, and every client is a `shared` one that has
released each frame before the next. Then the same few buffers go round, and there is nothing to keep books
of: a frame costs two ioctls, and one write for each client. The first surprise hands back to the general way.
"""

import os
import struct
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress

from v4l2d import errors
from v4l2d.common.protocol import FRAME, Kind
from v4l2d.daemon.streams.fanout import Fanout
from v4l2d.daemon.streams.memory import Frame, PoolBuffer
from v4l2d.daemon.streams.shared import SharedSink
from v4l2d.kernel.buffers import PLAIN_FLAGS, TELLING_FLAGS, DriverQueue, Slot, read_answer
from v4l2d.kernel.ioctls import VIDIOC_DQBUF, VIDIOC_QBUF

_WATCH_INTERVAL = 1.0


class Cruise:
    """Runs on a thread of its own, which sleeps in the driver and so cannot watch for anything else."""

    def __init__(
        self,
        driver: DriverQueue,
        ring: Mapping[int, tuple[Slot, PoolBuffer]],
        held: Frame,
        fanout: Fanout,
        sinks: Sequence[SharedSink],
    ) -> None:
        """`ring` has the buffers by their slots. All but that of `held`, the newest frame, are with the driver."""
        self.ring = ring
        self.held = held
        self.has_leftover = False  # A frame was dequeued and not passed on.
        self._is_wanted = True
        self._ended = threading.Event()
        self._driver = driver
        self._fanout = fanout
        self._sinks = sinks

    def start(self, driver_sequence: int, frame_bytes: int) -> None:
        threading.Thread(target=self._run, args=(driver_sequence, frame_bytes), name="cruise", daemon=True).start()

    def watch(self, may_go_on: Callable[[], bool], patience: float) -> None:
        """Returns when the cruise has ended. If no frame comes to end it, the camera is stopped."""
        seen, seen_at = self.held.sequence, time.monotonic()
        while not self._ended.wait(_WATCH_INTERVAL):
            if self.held.sequence != seen:
                seen, seen_at = self.held.sequence, time.monotonic()
            elif time.monotonic() - seen_at >= patience:
                self._driver.stop()
                self._ended.wait()
                raise errors.Timeout(f"{self._driver.name} sends no usable frames.")
            self._is_wanted = self._is_wanted and may_go_on()

    def _run(self, driver_sequence: int, frame_bytes: int) -> None:
        with suppress(OSError):  # So that the first client that it wakes cannot hold up the others' frames.
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        try:
            # The general way will meet the same error, and knows what to do about it.
            with suppress(OSError), self._driver.blocking(), ExitStack() as stack:
                # Descriptors of its own spare it the fan-out's lock: a sink may close at any moment.
                outlets = [(sink, stack.enter_context(sink.duplicate_socket()).fileno()) for sink in self._sinks]
                self._pass_frames(outlets, driver_sequence, frame_bytes)
        finally:
            self._ended.set()

    def _pass_frames(self, outlets: list[tuple[SharedSink, int]], driver_sequence: int, frame_bytes: int) -> None:
        ioctl, answer, write = self._driver.ioctl, self._driver.answer_bytes, os.write
        held, fanout, sinks, kind = self.held, self._fanout, self._sinks, int(Kind.FRAME)
        size, plane_count, planes = held.placement.size, held.placement.count, held.placement.packed
        pack = struct.Struct(f"{FRAME.format}{len(planes)}s").pack
        ring = {index: (bytearray(slot.buffer), buffer) for index, (slot, buffer) in self.ring.items()}
        lent = next(argument for argument, buffer in ring.values() if buffer is held.buffer)
        sequence, offset = held.sequence + 1, driver_sequence - held.sequence
        # The last frame of a stream with a limit goes the general way, which ends the stream.
        last = sequence + min(sink.frames_left for sink in sinks) - 1
        while True:
            ioctl(VIDIOC_DQBUF, answer)
            self.has_leftover = True
            index, used, flags, seconds, microseconds, number = read_answer(answer)
            if used != frame_bytes or flags & TELLING_FLAGS != PLAIN_FLAGS or number != sequence + offset:
                return
            if not self._is_wanted or fanout.receivers is not sinks or sequence == last:
                return
            for sink, _ in outlets:
                if sink.released[0] != sequence:
                    return
            ioctl(VIDIOC_QBUF, lent)
            lent, buffer = ring[index]
            # The sinks hold this one object, which now stands for the new frame.
            held.buffer, held.sequence, self.has_leftover = buffer, sequence, False
            timestamp_ns = seconds * 1_000_000_000 + microseconds * 1000
            notice = pack(kind, buffer.number, sequence, timestamp_ns, size, plane_count, planes)
            for sink, descriptor in outlets:
                try:
                    write(descriptor, notice)
                    sink.sent += 1
                except OSError:
                    sink.dropped += 1
            sequence += 1
