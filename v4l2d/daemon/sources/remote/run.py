"""What the runs of both remote sources share: a thread that ends with exactly one `Stopped`."""

import threading
from abc import ABC, abstractmethod

from v4l2d import errors
from v4l2d.daemon.sources.source import Report, Stopped
from v4l2d.daemon.tasks import from_any_thread, start_thread

from .outlet import FrameOutlet


class RemoteRun(ABC):
    def __init__(self, report: Report) -> None:
        self.outlet: FrameOutlet | None = None
        self.is_flowing = False  # From `proceed` until the run begins to end.
        self._report = report
        self._ending: Stopped | None = None
        self._wakeup = threading.Event()
        self._finish_on_loop = from_any_thread(self._finish)

    def begin(self) -> None:
        start_thread("capture", self._run)

    def proceed(self) -> None:
        self.is_flowing = self._ending is None
        self._wakeup.set()

    def stop(self) -> None:
        self.end(Stopped())

    def end(self, ending: Stopped) -> None:
        """From any thread. The first reason counts."""
        self._ending, self.is_flowing = self._ending or ending, False
        if self.outlet:
            self.outlet.shut()
        self._wakeup.set()

    def _sleep(self, seconds: float | None) -> None:
        """Until something has happened. The caller looks at the state afterwards."""
        if self._wakeup.wait(seconds):
            self._wakeup.clear()

    @abstractmethod
    def _capture(self) -> None:
        """Return when `_ending` is set."""

    def _turn_off(self) -> None:  # noqa: B027
        """On the run's thread, however `_capture` has ended."""

    def _finish(self, ending: Stopped) -> None:
        """On the event loop."""
        self._report(ending)

    def _close_outlet(self) -> None:
        if self.outlet:
            self.outlet.close()

    def _run(self) -> None:
        for step in (self._capture, self._turn_off, self._close_outlet):
            try:
                step()
            except errors.Error as error:
                self.end(Stopped(type(error)(*error.args)))
            except (OSError, MemoryError) as error:
                self.end(Stopped(errors.Failed(f"The daemon has no room for frames: {error}.")))
            except Exception as error:
                self._ending = None  # A bug outweighs any other reason.
                self.end(Stopped(error))
        self._finish_on_loop(self._ending or Stopped())
