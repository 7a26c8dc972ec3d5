"""One `Video/Source` in the PipeWire graph: its negotiation, its state and its buffers."""

import ctypes
import errno
import mmap
import os
import time
from collections.abc import Callable, Mapping, Sequence

from v4l2d.bridges.feed import FeedMode
from v4l2d.kernel import memfd

from . import library, params, spa
from .duplicates import CameraOrigin, Duplicates
from .library import CHUNK, META_HEADER, PipeWireConnection, failure
from .modes import LinkOffer

_FLAGS = spa.PW_STREAM_FLAG_DRIVER | spa.PW_STREAM_FLAG_ALLOC_BUFFERS
_LONGEST_HOLD = 0.5  # Seconds for which consumers may keep every buffer.
_MAPPABLE = 1 << 3  # SPA_DATA_FLAG_MAPPABLE. 1.x maps nothing without it, and 0.3.65 has no such flag.


class LinkBuffer:
    """One buffer of a node. It must not be used after `remove_buffer`, which frees its metadata.

    The memory is a memfd of our own. pipewiresrc unmaps PipeWire's at a renegotiation while the pipeline still
    reads it, which crashes Cheese.
    """

    def __init__(self, address: int, size: int, stride: int) -> None:
        """Fills in the `pw_buffer` at `address`."""
        buffer = library.pw_buffer.from_address(address).buffer.contents
        self._descriptor = memfd.create("v4l2d-pipewire")
        try:
            os.ftruncate(self._descriptor, size)
            memfd.seal(self._descriptor, memfd.SEAL_SHRINK | memfd.SEAL_GROW | memfd.SEAL_SEAL)
            self._memory = mmap.mmap(self._descriptor, size)
        except OSError:
            os.close(self._descriptor)
            raise
        block = buffer.datas[0]
        block.type, block.flags = spa.SPA_DATA_MemFd, spa.SPA_DATA_FLAG_READWRITE | _MAPPABLE
        block.fd, block.mapoffset, block.maxsize = self._descriptor, 0, size
        self._stride = stride
        self._chunk = library.memory_at(block.chunk, CHUNK.size)
        header = _find_meta(buffer, spa.SPA_META_Header, META_HEADER.size)
        self._header = library.memory_at(header, META_HEADER.size) if header else None
        busy = _find_meta(buffer, spa.SPA_META_Busy, ctypes.sizeof(library.spa_meta_busy))
        # How many consumers hold it. libpipewire counts this in each consumer, and does not dequeue a buffer whose
        # count is above 0. That is no documented interface, so tests/quick/test_bridge_faults.py pins it.
        self.readers = ctypes.c_int32.from_address(busy + library.spa_meta_busy.count.offset) if busy else None

    def fill(self, data: bytes | memoryview, pts: int, sequence: int, flags: int) -> None:
        size = len(data)
        self._memory[:size] = data
        CHUNK.pack_into(self._chunk, 0, 0, size, self._stride, 0)
        if self._header:
            META_HEADER.pack_into(self._header, 0, flags, 0, pts, 0, sequence)

    def close(self) -> None:
        self._memory.close()
        os.close(self._descriptor)


def _find_meta(buffer: library.spa_buffer, kind: int, size: int) -> int | None:
    return next((meta.data for meta in buffer.metas[: buffer.n_metas] if meta.type == kind and meta.size >= size), None)


class PipeWireNode:
    """It drives its graph, so each frame goes out as it comes and an idle node has no timer."""

    def __init__(
        self, properties: Mapping[str, str], offers: Sequence[LinkOffer], origin: CameraOrigin | None = None
    ) -> None:
        """Raises OSError if there is no server."""
        self._pipewire = pipewire = library.load()
        self._state = spa.PW_STREAM_STATE_UNCONNECTED
        self._mode: FeedMode | None = None
        self._buffer_size = 0
        self._buffers: dict[int, LinkBuffer] = {}
        self._has_sent = self._has_changed = False
        self._starved_since: float | None = None
        self._has_reclaimed = False
        self._callback_error: Exception | None = None
        self._duplicates: Duplicates | None = None
        self._hook = library.spa_hook()
        self._events = library.pw_stream_events(
            state_changed=library.StateChanged(self._guarded(self._on_state)),
            param_changed=library.ParamChanged(self._guarded(self._on_param)),
            add_buffer=library.BufferChanged(self._guarded(self._on_add_buffer)),
            remove_buffer=library.BufferChanged(self._guarded(self._on_remove_buffer)),
        )
        self._connection = PipeWireConnection()
        self._stream = pipewire.pw_stream_new(self._connection.core, b"v4l2d", library.properties(properties))
        if not self._stream:
            error = failure("PipeWire cannot make a stream")
            self._connection.close()
            raise error
        pipewire.pw_stream_add_listener(self._stream, self._hook, self._events, None)
        formats = library.pod_array([params.enum_format(offer) for offer in offers])
        result = pipewire.pw_stream_connect(self._stream, spa.SPA_DIRECTION_OUTPUT, spa.PW_ID_ANY, _FLAGS, *formats)
        if result < 0:
            self.close()
            raise OSError(-result, f"PipeWire refuses the node: {os.strerror(-result)}")
        try:
            self._duplicates = Duplicates(self._connection, origin) if origin else None
        except OSError:
            self.close()
            raise

    @property
    def is_listed(self) -> bool:
        return self._state >= spa.PW_STREAM_STATE_PAUSED

    @property
    def is_lost(self) -> bool:
        return self._state <= spa.PW_STREAM_STATE_UNCONNECTED

    @property
    def streaming_mode(self) -> FeedMode | None:
        """None while no consumer streams."""
        return self._mode if self._state == spa.PW_STREAM_STATE_STREAMING else None

    def fileno(self) -> int:
        return self._connection.fileno()

    def dispatch(self) -> bool:
        """True if the state or the format has changed. It raises what a callback has raised."""
        self._has_changed = False
        self._connection.dispatch()
        if self._callback_error:
            raise self._callback_error
        if self._has_sent and self._state == spa.PW_STREAM_STATE_PAUSED:
            # A frame that is still queued would be the next consumer's first, however late that comes.
            self._has_sent = False
            self._pipewire.pw_stream_flush(self._stream, False)
        return self._has_changed

    def send(self, data: bytes | memoryview, pts: int, sequence: int, is_continuous: bool) -> bool:
        """False if the frame is dropped: the consumers hold every buffer, or it is too large."""
        pipewire, stream = self._pipewire, self._stream
        is_sent = False
        if len(data) <= self._buffer_size and (address := self._dequeue()):
            flags = 0 if is_continuous else spa.SPA_META_HEADER_FLAG_DISCONT
            self._buffers[address].fill(data, pts, sequence, flags)
            pipewire.pw_stream_queue_buffer(stream, address)
            self._has_sent = is_sent = True
        pipewire.pw_stream_trigger_process(stream)  # Buffers come back only in a cycle, so run one in any case.
        return is_sent

    def close(self) -> None:
        has_server = not self.is_lost
        self._pipewire.pw_stream_destroy(self._stream)
        if self._duplicates and has_server:
            self._duplicates.restore()
        self._connection.close()
        if self._duplicates:
            self._duplicates.close()
        for address in list(self._buffers):
            self._on_remove_buffer(0, address)
        del self._events  # Its callbacks refer to this node, in a cycle through C that Python never collects.

    def _guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        """ctypes would print a callback's exception and go on, with the node in an unknown state."""

        def call(*arguments: object) -> None:
            try:
                callback(*arguments)
            except Exception as error:
                self._callback_error = error

        return call

    def _dequeue(self) -> int | None:
        if self._has_reclaimed:
            for buffer in self._buffers.values():
                # A stalled consumer has woken, and counted down a counter that was already reset.
                if buffer.readers is not None and buffer.readers.value < 0:
                    buffer.readers.value = 0
        for _ in self._buffers:  # One that a consumer still reads goes to the back of the queue.
            address: int | None = self._pipewire.pw_stream_dequeue_buffer(self._stream)
            if address in self._buffers:
                self._starved_since = None
                return address
            if not address and ctypes.get_errno() != errno.EBUSY:
                break
        self._reclaim_if_starved()
        return None

    def _reclaim_if_starved(self) -> None:
        """Reset the busy counters. A consumer that stalls or dies with all buffers would freeze the others."""
        now = time.monotonic()
        self._starved_since = self._starved_since or now
        if now - self._starved_since > _LONGEST_HOLD:
            self._starved_since, self._has_reclaimed = None, True
            for buffer in self._buffers.values():
                if buffer.readers is not None:
                    buffer.readers.value = 0

    def _on_state(self, _: int, old: int, new: int, error: bytes | None) -> None:
        # A consumer's failed link is reported as our error too, but leaves the stream's real state alone.
        self._state = self._pipewire.pw_stream_get_state(self._stream, None)
        self._has_changed = True

    def _on_param(self, _: int, param: int, address: int | None) -> None:
        if param != spa.SPA_PARAM_Format:
            return
        self._mode, self._has_changed = None, True
        if address:
            size, _type = params.HEADER.unpack(ctypes.string_at(address, params.HEADER.size))
            self._mode = params.mode_of(ctypes.string_at(address, params.HEADER.size + size))
        if self._mode:
            self._buffer_size = self._mode.buffer_size
            self._pipewire.pw_stream_update_params(self._stream, *library.pod_array(params.buffers(self._mode)))

    def _on_add_buffer(self, _: int, address: int) -> None:
        if self._mode and library.pw_buffer.from_address(address).buffer.contents.n_datas:
            self._buffers[address] = LinkBuffer(address, self._buffer_size, self._mode.stride)

    def _on_remove_buffer(self, _: int, address: int) -> None:
        if buffer := self._buffers.pop(address, None):
            buffer.close()
        self._starved_since, self._has_reclaimed = None, False
