"""A camera of libcamera. Its helper starts with a capture and ends soon after, since libcamera keeps all nodes open."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable

from v4l2d import errors
from v4l2d.daemon.controls.state import ControlDriver, OpenControls
from v4l2d.daemon.controls.tracking import is_tracked
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.frames import FrameReceiver
from v4l2d.daemon.sources.remote import messages
from v4l2d.daemon.sources.remote.source import RemoteSource, formats_of
from v4l2d.daemon.sources.source import ModeList, ModesChanged, Report, Run, RunRequest, SourceEvent, Stopped
from v4l2d.daemon.tasks import Signal, from_any_thread, spawn
from v4l2d.video.view import Turn

from .controls import HeldControls
from .helper import HelperProcess, HelperSettings
from .listing import ListedCamera, read_camera

log = logging.getLogger(__name__)

_HELPER_LINGERS = 5.0  # A change of mode, or a browser's second start, then need not load libcamera again.
_LONGEST_LAUNCH = 30.0
_LONGEST_MEASURING = 12.0  # It must fail before the client's call does, or each capture would try it again.


class LibcameraSource(RemoteSource):
    def __init__(
        self, listed: ListedCamera, settings: HelperSettings, check_free: Callable[[], Awaitable[None]], store: Store
    ) -> None:
        """`check_free` raises `Busy` if another program has the camera."""
        super().__init__(store)
        self.measured: Signal[[ListedCamera]] = Signal()
        self._settings, self._check_free = settings, check_free
        self._held = HeldControls(lambda: self.title, self._send_controls)
        self._sending = threading.Lock()
        self._helper: HelperProcess | None = None
        self._linger: asyncio.TimerHandle | None = None
        self._exit: asyncio.Task[None] | None = None
        self._may_measure = True
        self.update(listed)

    def update(self, listed: ListedCamera) -> None:
        self.listed, self._listed_modes = listed, ModeList(formats_of(listed.modes))
        self._held.described = {control.name: control for control in listed.controls}
        self.controls.state.software.mounting = Turn.of(False, False, -listed.rotation % 360)
        opened = OpenControls(self._held, self.controls.state)
        self.controls.tracked = tuple(filter(is_tracked, opened.by_name.values()))
        self.controls.note_values(opened.read(self.controls.tracked))
        self.properties_changed.emit()

    def modes(self) -> ModeList:
        return self._listed_modes

    def control_driver(self) -> ControlDriver:
        return self._held

    def start(self, request: RunRequest, receiver: FrameReceiver, report: Report) -> Run:
        self._cancel_linger()
        run = _HelperRun(report)
        spawn(self._drive(run, request, receiver)).add_done_callback(run.conclude)
        return run

    def end_idle_helper(self) -> None:
        if self._linger:
            self._cancel_linger()
            self._end_helper()

    def _cancel_linger(self) -> None:
        if self._linger:
            self._linger.cancel()
            self._linger = None

    def _end_helper(self) -> None:
        self.detach()
        if helper := self._helper:
            self._helper, self._exit = None, spawn(helper.end())

    async def _await_exit(self) -> None:
        self._end_helper()
        if self._exit:
            await asyncio.shield(self._exit)

    async def _drive(self, run: "_HelperRun", request: RunRequest, receiver: FrameReceiver) -> Stopped:
        ending: Stopped | None = None
        try:
            if not await run.unless_stopped(self._prepare()):
                return Stopped()
            if self.modes() != request.chosen_from:
                ending = ModesChanged(modes=self.modes())
            else:
                ending = await run.follow(super().start(request, receiver, run.report))
        except errors.Error as error:
            ending = Stopped(error)
        finally:
            # After any fault the next start gets a new process, since libcamera's state cannot be trusted.
            if ending and not ending.error and self._is_connected and self.present:
                self._linger = asyncio.get_running_loop().call_later(_HELPER_LINGERS, self.end_idle_helper)
            else:
                await self._await_exit()
        return ending

    @property
    def _is_connected(self) -> bool:
        return self._link is not None and self._link.is_open

    async def _prepare(self) -> None:
        if not self._is_connected:
            await self._await_exit()
        await self._check_free()
        if not self._is_connected and not self.listed.is_final and self._may_measure:
            try:
                await self._launch(measures=True)
            except errors.Error as error:  # One size that libcamera aborts at must not cost all the others.
                log.warning("Measuring its rates has failed. %s", error, extra=self.log_fields)
                self._may_measure = False
                await self._await_exit()
        if not self._is_connected:
            await self._launch(measures=False)
        self._send_controls()

    async def _launch(self, measures: bool) -> None:
        self._end_helper()
        self._helper = HelperProcess(self._settings, {"type": "serve", "camera": self.listed.id, "measure": measures})
        try:
            hello = await self.attach(self._helper.socket, _LONGEST_MEASURING if measures else _LONGEST_LAUNCH)
            if "error" in hello.properties:
                raise messages.read_error(hello.properties)
            if measures and (found := read_camera(hello)).is_final and found.modes:
                self.update(found)
                self.measured.emit(found)
        except errors.Error as error:
            raise errors.Failed(f"libcamera cannot open {self.title}. {error} {self._settings.log_hint}.") from None

    def _send_controls(self) -> None:
        """From any thread. Under the lock, an older set of values cannot overtake a newer one."""
        with self._sending:
            if link := self._link:
                link.tell("set", values=self._held.active_values)


class _HelperRun:
    """The camera's run, with the helper's start before it and, after a fault, the helper's end behind it."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._run: Run | None = None
        loop = asyncio.get_running_loop()
        self._stopping: asyncio.Future[None] = loop.create_future()
        self._ended: asyncio.Future[Stopped] = loop.create_future()
        self._end_on_loop = from_any_thread(self._ended.set_result)

    def proceed(self) -> None:
        if self._run:
            self._run.proceed()

    def stop(self) -> None:
        if self._run:
            self._run.stop()
        elif not self._stopping.done():
            self._stopping.set_result(None)

    def report(self, event: SourceEvent) -> None:
        if isinstance(event, Stopped):
            self._end_on_loop(event)
        else:
            self._report(event)

    async def unless_stopped(self, work: Awaitable[None]) -> bool:
        """False if `stop` has cut the work short."""
        task = asyncio.ensure_future(work)
        await asyncio.wait([task, self._stopping], return_when=asyncio.FIRST_COMPLETED)
        if self._stopping.done():
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
            return False
        task.result()
        return True

    async def follow(self, run: Run) -> Stopped:
        self._run = run
        return await self._ended

    def conclude(self, task: asyncio.Task[Stopped]) -> None:
        try:
            ending = task.result()
        except Exception as bug:
            ending = Stopped(bug)
        self._report(ending)
