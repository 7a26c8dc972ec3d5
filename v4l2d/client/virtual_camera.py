"""Feeding a virtual camera. A thread listens to the daemon, and finds the next one after a restart."""

import math
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from typing import Any

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.source.wire import FrameFormat

from . import raw_frames
from .channel import readable
from .connection import Closable, Connection, connect, no_auto_start, reporting_shortages, stop_prompting
from .manager import device
from .objects import Device
from .producer_connection import PATIENCE, ProducerConnection
from .virtual import request_feed, request_virtual, virtual_device
from .waiting import Cancelled, retry

_RECONNECT_PAUSE = 0.1  # A daemon that is stopping may still answer `Feed`.
_PASSING = (errors.DaemonUnavailable, errors.NotFound, errors.Disconnected, errors.Busy, errors.Timeout)


class VirtualCamera(Closable):
    """Shows the frames that you `send` as a camera. It adds a transient camera, unless that name exists.

    Given a `Device`, it feeds that one and never adds any. Any thread may call any method.
    """

    def __init__(
        self,
        name: str | Device,
        width: int,
        height: int,
        fps: float = 30,
        format: str = "rgb24",
        *,
        encoding: str = "",
        range: str = "",
    ) -> None:
        """`encoding` and `range` describe Y'CbCr frames. They are bt601 and limited unless you say otherwise."""
        self._frames = raw_frames.describe(format, width, height, fps, encoding, range)
        self._name = name.id if isinstance(name, Device) else name
        self._pid = os.getpid()
        self._changed = threading.Condition()
        self._sending = threading.RLock()
        self._producer: ProducerConnection | None = None
        self._connection: Connection | None = None
        self._bus = ""
        self._added_to = ""  # The unique name of the daemon that has the camera which this object added.
        self._error: errors.Error | None = None
        self._is_wanted = self._is_told = self._has_added = False
        self._skip_until = self._tick = 0.0
        self.device: Device
        with reporting_shortages():
            # One end is readable while frames are wanted, and the other once the camera is closed.
            self._signal, self._cancel = socket.socketpair()
        self._thread = threading.Thread(target=copy_context().run, args=(self._run,), name="v4l2d-feed", daemon=True)
        try:
            self._connect(may_add=not isinstance(name, Device))
            with reporting_shortages():
                self._thread.start()
            with self._changed:
                self._changed.wait_for(lambda: self._is_told or self._error, PATIENCE)
            self._check_open()
        except BaseException:
            self.close()
            raise

    @property
    def wanted(self) -> bool:
        """Whether someone watches."""
        return self._is_wanted

    def wait_until_wanted(self, timeout: float | None = None) -> bool:
        """Sleep until someone watches. False at the timeout. Raises `Disconnected` once it is removed or closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_wanted or self._error, timeout)
            self._check_open()
            return self._is_wanted

    def fileno(self) -> int:
        """For an event loop: it is readable while `wait_until_wanted` would not wait. Never read it."""
        return self._signal.fileno()

    def send(self, frame: Any, timestamp_ns: int = 0) -> None:
        """Show bytes, or anything that NumPy takes for an array of uint8. It is yours again once this returns.

        If nobody watches, it is dropped. It waits if you are ahead of the camera's rate. If your `fps` is above that
        rate, early frames are skipped.
        """
        with self._sending:
            self._check_open()
            view = raw_frames.checked_view(frame, self._frames)
            raw_frames.check_timestamp(timestamp_ns)
            if (producer := self._producer) and self._is_due(producer):
                producer.announce(self._frames)
                producer.send(raw_frames.as_bytes(view), timestamp_ns)

    @contextmanager
    def canvas(self) -> Iterator[memoryview]:
        """Memory that the daemon shares, in a frame's shape. Draw all of it; the end of the block sends it."""
        with self._sending:
            self._check_open()
            frames, memory = self._frames, None
            if producer := self._producer:
                producer.announce(frames)
                memory = producer.canvas()
            shape = raw_frames.shape_of(frames.format, frames.width, frames.height)
            yield memoryview(bytearray(math.prod(shape)) if memory is None else memory).cast("B", shape)
            if producer and memory is not None and self._is_due(producer):
                producer.send_canvas(memory)

    def set_format(
        self, width: int, height: int, fps: float = 30, format: str = "rgb24", *, encoding: str = "", range: str = ""
    ) -> None:
        """Describe the frames that follow. The camera keeps its size and rate, and its clients their formats."""
        frames = raw_frames.describe(format, width, height, fps, encoding, range)
        with self._sending:
            self._check_open()
            raw_frames.check_fits(frames, self.device)
            self._frames = frames
            if producer := self._producer:
                producer.announce(frames)

    def sleep_until_next_frame(self) -> None:
        """Keep a loop at `fps`. After a late frame it does not hurry to catch up."""
        now = time.monotonic()
        self._tick = max(self._tick + 1 / self._frames.fps, now)
        time.sleep(self._tick - now)

    def close(self) -> None:
        """The camera goes if this object has added it, and shows black otherwise."""
        if os.getpid() != self._pid:  # A forked child shares the sockets, and must not hang up for its parent.
            return
        self._fail(errors.Disconnected("The virtual camera is closed. Make a new `VirtualCamera`."))
        with suppress(OSError):
            self._signal.shutdown(socket.SHUT_WR)
        if producer := self._producer:
            producer.hang_up()
        if self._thread.ident:
            self._thread.join(PATIENCE)
        else:
            self._clean_up()
        self._signal.close()

    def _check_open(self) -> None:
        if self._error:
            raise type(self._error)(*self._error.args)

    def _is_due(self, producer: ProducerConnection) -> bool:
        if not self._is_wanted:
            return False
        if self._frames.fps > producer.camera_fps * 1.01:
            now, period = time.monotonic(), 1 / producer.camera_fps
            if now < self._skip_until - period / 4:
                return False
            self._skip_until = max(self._skip_until, now - period / 2) + period
        return True

    def _set_wanted(self, is_wanted: bool) -> None:
        with self._changed:
            if is_wanted != self._is_wanted and not self._error:
                self._is_wanted = is_wanted
                if is_wanted:
                    self._cancel.send(b"!")
                else:
                    self._signal.recv(1, socket.MSG_DONTWAIT)
            self._is_told = True
            self._changed.notify_all()

    def _fail(self, error: errors.Error) -> None:
        with self._changed:
            self._error, self._is_wanted = self._error or error, False
            self._changed.notify_all()

    def _connect(self, may_add: bool) -> None:
        """The bus connection is kept while it works, since a transient camera goes with it."""
        connection = self._connection = self._connection or connect(self._bus)
        self._bus = connection.bus
        try:
            self.device = self._find(connection, may_add)
            assert self.device.virtual
            raw_frames.check_fits(self._frames, self.device)
            descriptor, _ = request_feed(connection, self.device.object_path, {})
        except errors.DaemonUnavailable:
            self._connection, self._added_to = None, ""
            connection.close()
            raise
        self._producer = ProducerConnection(descriptor, self._frames, self.device.virtual.fps, self._set_wanted)

    def _find(self, connection: Connection, may_add: bool) -> Device:
        try:
            # After a restart, go by the id: another user may have taken the name, and root may feed theirs too.
            return virtual_device(self.device.id if hasattr(self, "device") else self._name)
        except errors.NotFound:
            if not may_add:
                raise
        frames = self._frames
        if hasattr(self, "device") and (had := self.device.virtual):  # Its clients wait for the camera that they had.
            frames = FrameFormat("", had.width, had.height, had.fps)
        options = {"width": frames.width, "height": frames.height, "fps": frames.fps, "transient": True}
        path = request_virtual(connection, self._name, options)
        self._has_added, self._added_to = True, connection.last_sender
        return device(path.rpartition("/")[2])

    def _run(self) -> None:
        stop_prompting()
        try:
            while True:
                self._listen()
                if readable([self._cancel], time.monotonic() + _RECONNECT_PAUSE):
                    break
                retry(partial(self._connect, self._has_added), _PASSING, self._bus, cancel=self._cancel)
        except errors.Error as error:
            if isinstance(error, errors.Disconnected):  # Someone has removed it, and the name may be another's by now.
                self._added_to = ""
            self._fail(error)
        except Cancelled:
            pass
        except Exception as error:
            self._fail(errors.Failed(f"Feeding the virtual camera failed: {error!r}. Make a new `VirtualCamera`."))
        finally:
            self._clean_up()

    def _listen(self) -> None:
        """Returns when the daemon has gone. Raises if it has ended the feed on purpose."""
        assert self._producer
        self._producer.listen()
        self._set_wanted(False)
        self._producer.close()

    def _clean_up(self) -> None:
        if producer := self._producer:
            producer.close()
        if connection := self._connection:
            # The end of the connection would remove it too, but later than a new one of that name may be added.
            if self._added_to and hasattr(self, "device"):
                connection.destination = self._added_to
                with suppress(errors.Error), no_auto_start():
                    connection.call(names.ROOT, names.MANAGER, "RemoveVirtual", "o", self.device.object_path)
            connection.close()
        self._cancel.close()
