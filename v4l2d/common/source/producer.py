"""The producer's end of the source protocol. It has no thread: its owner calls `dispatch` when it is readable."""

import socket
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from v4l2d import errors

from . import wire
from .pages import PageSender
from .wire import FrameFormat, PacketKind, SourceMode


class ProducerHandler:
    """What the daemon asks of a producer. To refuse, raise one of `v4l2d.errors`, such as `Busy`."""

    def start(self, wanted: FrameFormat) -> None:
        """Someone watches. A camera calls `set_format` and `add_buffer` before it returns."""

    def stop(self) -> None:
        """Return once the camera is off. It may be off already. Registered buffers end here."""

    def set(self, values: Mapping[str, int]) -> None:
        """It is also called while the camera is off."""
        raise errors.InvalidArgument("It has no controls.")

    def release(self, buffer: int) -> None:
        """The daemon has copied or dropped the frame in this buffer, or in `wire.INLINE`."""

    def allocated(self, buffer: int, descriptor: int) -> None:
        """The memory that `allocate` asked for. The descriptor is closed after this call."""


class Producer:
    """Any thread may send. Every method raises `OSError` once the daemon has gone."""

    def __init__(
        self,
        connected: socket.socket,
        handler: ProducerHandler,
        modes: Iterable[SourceMode] = (),
        properties: Mapping[str, object] | None = None,
        frames: FrameFormat | None = None,
    ) -> None:
        """A camera lists its `modes`. The producer of a virtual camera describes its `frames` instead."""
        self._channel = wire.Channel(connected)
        self._handler = handler
        self._sending = threading.Lock()
        self._pages: PageSender | None = None
        hello = {"type": "hello", "version": wire.VERSION, "modes": [asdict(mode) for mode in modes]}
        self._send({**hello, "properties": properties or {}, "frames": frames and asdict(frames)})

    def fileno(self) -> int:
        return self._channel.socket.fileno()

    def wait(self, timeout: float | None = None) -> bool:
        """Whether `dispatch` has something to do."""
        return self._channel.wait(timeout)

    def hang_up(self) -> None:
        """From any thread: the calls of all others end with an error."""
        with suppress(OSError):
            self._channel.socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        with self._sending:
            self._channel.socket.close()
            if self._pages:
                self._pages.close()
                self._pages = None

    def dispatch(self) -> None:
        """Wait for one packet, and act on it. Raises `EOFError` at the end, or the daemon's reason to hang up."""
        packet = self._channel.receive()
        fields = packet.fields
        try:
            if packet.header.kind == PacketKind.RELEASE:
                self._handler.release(packet.header.buffer)
            elif fields.get("type") == "goodbye":
                raise errors.from_bus(errors.BUS_PREFIX + fields["error"], fields["message"])
            elif fields.get("type") == "allocated":
                self._handler.allocated(fields["buffer"], packet.descriptors[0])
            elif "id" in fields:
                try:
                    answer = self._answer(fields)
                except errors.Error as error:
                    answer = wire.error_fields(error)
                with suppress(BrokenPipeError):  # A goodbye may still be waiting to be read.
                    self._send({"type": "reply", "id": fields["id"], **answer})
        finally:
            packet.close_descriptors()

    def set_format(self, frames: FrameFormat) -> None:
        """For the frames that follow. All buffers end here."""
        self._send({"type": "format", **asdict(frames)})

    def add_buffer(self, buffer: int, planes: Sequence[tuple[int, int]]) -> None:
        """Each colour plane's descriptor and offset: a dma-buf, or a memfd with `F_SEAL_SHRINK`. They stay yours."""
        descriptors = list(dict.fromkeys(descriptor for descriptor, _ in planes))
        placed = [{"descriptor": descriptors.index(descriptor), "offset": offset} for descriptor, offset in planes]
        self._send({"type": "buffer", "buffer": buffer, "planes": placed}, descriptors)

    def allocate(self, buffer: int) -> None:
        """Ask the daemon for shared memory that holds one frame."""
        self._send({"type": "allocate", "buffer": buffer})

    def send_buffer(self, buffer: int, timestamp_ns: int = 0, sequence: int = 0) -> None:
        """Leave the buffer alone until it is released. The time is CLOCK_MONOTONIC's, or 0 for now."""
        with self._sending:
            self._channel.socket.sendall(
                wire.HEADER.pack(PacketKind.FRAME, 0, buffer, 0, sequence, timestamp_ns), socket.MSG_NOSIGNAL
            )

    def send_pixels(self, data: memoryview, timestamp_ns: int = 0) -> None:
        """Send a frame from any memory, as a view of bytes. Leave it alone until `wire.INLINE` is released."""
        with self._sending:
            try:
                self._pages = self._pages or PageSender(self._channel.socket)
                self._pages.send(wire.HEADER.pack(PacketKind.FRAME, len(data), wire.INLINE, 0, 0, timestamp_ns), data)
            except BaseException:
                self.hang_up()  # Whatever came next would be taken for the rest of the frame.
                raise

    def fail(self, error: errors.Error) -> None:
        """The running camera has stopped working. The daemon answers with `stop`, and starts it again later."""
        self._send({"type": "failed", **wire.error_fields(error)})

    def _answer(self, request: Mapping[str, Any]) -> Mapping[str, object]:
        match request["type"]:
            case "start":
                self._handler.start(FrameFormat(*(request[key] for key in ("format", "width", "height", "fps"))))
            case "stop":
                self._handler.stop()
            case "set":
                self._handler.set(request["values"])
            case other:
                raise errors.NotSupported(f"The producer does not know the request {other!r}.")
        return {}

    def _send(self, fields: Mapping[str, object], descriptors: Sequence[int] = ()) -> None:
        with self._sending:
            self._channel.send(fields, descriptors)
