"""A V4L2 node as a source of frames. Each run has a thread, which owns the node from its opening to its closing."""

import asyncio
import os
import threading
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import replace

from v4l2d import errors
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.frames import FrameReceiver
from v4l2d.daemon.sources.source import (
    CameraFormat,
    FirstFrame,
    Mode,
    ModeList,
    ModeRefused,
    ModesChanged,
    Report,
    Run,
    RunRequest,
    SourceEvent,
    Started,
    Stopped,
)
from v4l2d.daemon.tasks import from_any_thread, spawn, start_thread
from v4l2d.kernel.handle import Handle, needs_pipeline

from .framing import FieldWeaver, OtherSize
from .loop import CaptureLoop
from .node import V4l2Node
from .opens import OpenWatch
from .probe import NodeInfo
from .records import NodeRecord
from .start import Configured, configure, modes_of, prepare, try_mode
from .timing import ObservedTiming
from .userptr_queue import UserPointerQueue


class V4l2Source(V4l2Node):
    def __init__(self, record: NodeRecord, watch: OpenWatch, store: Store) -> None:
        super().__init__(record, watch, store)
        self.timing = ObservedTiming(record.usb is not None, self.note_quirk)
        self.refuses_user_pointers = False
        self.modes_of_other_size: set[Mode] = set()
        self._has_signal = True

    def modes(self) -> ModeList:
        return modes_of(self.info, self.stored.crop)

    def start(self, request: RunRequest, receiver: FrameReceiver, report: Report) -> Run:
        return _V4l2Run(self, request, receiver, report)

    async def try_mode(self, mode: Mode) -> CameraFormat:
        return await self.run(lambda handle: try_mode(handle, self.info, mode))

    @property
    def slow_modes(self) -> Collection[Mode]:
        return self.timing.slow_modes

    def note_slow_rate(self, mode: Mode, measured: float, needed: float, has_compressed: bool) -> bool:
        return self.timing.note_rate(mode, measured, needed, has_compressed)

    def note_found(self, found: NodeInfo) -> None:
        """Publish the input and the crop that a start has found."""
        if (found.crop, found.video) != (self.info.crop, self.info.video):
            self.update(replace(self.info, crop=found.crop, video=found.video))

    def note_signal(self, has_signal: bool) -> None:
        """The status of the input changes with the signal, so the node is probed again."""
        if has_signal != self._has_signal and self.present:
            self._has_signal = has_signal
            spawn(self.refresh())


class _V4l2Run:
    def __init__(self, source: V4l2Source, request: RunRequest, receiver: FrameReceiver, report: Report) -> None:
        self._source, self._request, self._receiver, self._report = source, request, receiver, report
        self._note_found, self._note_signal = from_any_thread(source.note_found), from_any_thread(source.note_signal)
        self._reread_controls = from_any_thread(source.controls.reread_soon)
        self._finish_on_loop = from_any_thread(self._finish)
        self._may_proceed = threading.Event()
        self._is_stopping = False
        self._closed = asyncio.Event()
        self._stop_event = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        try:
            start_thread("capture", self._run)
        except errors.Error:
            os.close(self._stop_event)
            raise

    def proceed(self) -> None:
        self._may_proceed.set()

    def stop(self) -> None:
        if not self._closed.is_set():
            self._is_stopping, self._source.capture_closed = True, self._closed
            os.eventfd_write(self._stop_event, 1)
            self._may_proceed.set()

    def _run(self) -> None:
        try:
            with ExitStack() as cleanup:  # Only a close undoes all of a failed start, so each run opens the node.
                ending = self._capture(cleanup.enter_context(self._source.open()), cleanup)
        except errors.Error as error:
            ending = Stopped(_without_traceback(error))
        except (OSError, MemoryError) as error:
            ending = Stopped(errors.Failed(f"The daemon has no room for frames of {self._source.title}: {error}."))
        except Exception as error:
            ending = Stopped(error)
        self._finish_on_loop(ending)

    def _finish(self, ending: Stopped) -> None:
        self._closed.set()
        self._report(ending)
        os.close(self._stop_event)
        if isinstance(ending.error, errors.NoSignal):
            self._source.note_signal(False)

    def _capture(self, handle: Handle, cleanup: ExitStack) -> Stopped:
        source = self._source
        with source.settings_lock:
            info = prepare(handle, source.info, source.stored, source.device)
        if (modes := modes_of(info, info.crop.current)) != self._request.chosen_from:
            self._note_found(info)
            return ModesChanged(modes=modes)
        try:
            configured = self._turn_on(handle, info, cleanup)
        except errors.Disconnected:
            raise
        except errors.Error as error:
            return ModeRefused(_without_traceback(error))
        if configured and not self._is_stopping:
            with source.settings_lock:  # After STREAMON, since some cameras go back to their defaults at it.
                source.restore_controls(handle)
            self._stream(handle, configured)
        return Stopped()

    def _turn_on(self, handle: Handle, info: NodeInfo, cleanup: ExitStack) -> Configured | None:
        """None if the run was stopped first. A slow S_FMT must not be followed by STREAMON after a block."""
        if self._is_stopping:
            return None
        io = "mmap" if self._request.io == "auto" and self._source.refuses_user_pointers else self._request.io
        configured = configure(handle, info, self._request.mode, io, self._receiver, self._source.note_quirk, cleanup)
        self._note_found(configured.info)  # Now, since the event loop is idle during STREAMON and busy after it.
        try:
            if not self._is_stopping:
                configured.queue.start()
        except errors.NoSignal:
            # ENOLINK also means a media link that is not enabled, as on IPU6. Such a node has no signal to lose.
            video = info.video.configuration
            if video.timings or video.standard or info.record.usb:
                raise
            raise needs_pipeline(handle.name) from None
        return configured

    def _stream(self, handle: Handle, configured: Configured) -> None:
        source, queue = self._source, configured.queue
        queue.layout.has_other_size = self._request.mode in source.modes_of_other_size
        if queue.framer:
            queue.framer.reports_other_size = not queue.layout.has_other_size
        can_lend = queue.io == "mmap" and not isinstance(queue.framer, FieldWeaver)
        self._report(Started(configured.camera, queue.io, can_lend))
        loop = CaptureLoop(source, handle, configured, source.timing, self._report_from_loop, self._reread_controls)
        try:
            # Pinning is slow. It overlaps with the sensor's start, and gives way to a first frame that is awaited.
            while not (self._may_proceed.is_set() and loop.is_ready) and queue.add_buffer():
                pass
            self._may_proceed.wait()
            loop.run(self._stop_event)
        except OtherSize:  # The run ends with no error, so the session starts the next at once.
            source.modes_of_other_size.add(self._request.mode)
        finally:
            source.refuses_user_pointers |= isinstance(queue, UserPointerQueue) and queue.was_refused

    def _report_from_loop(self, event: SourceEvent) -> None:
        self._report(event)
        if isinstance(event, FirstFrame):
            self._note_signal(True)


def _without_traceback(error: errors.Error) -> errors.Error:
    """The traceback's frames would keep the driver's buffers mapped."""
    return type(error)(*error.args)
