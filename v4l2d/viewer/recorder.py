"""Recording with `v4l2dctl capture` in a process of its own, so that encoding never holds up the window."""

import itertools
import os
import sys
import time
from datetime import datetime
from pathlib import Path

from PySide6.QtCore import QObject, QProcess, QStandardPaths, QTimer, Signal

from .feed import ChosenMode

_TICK_MS = 250
_FINISH_MS = 10_000


class Recorder(QObject):
    changed = Signal()
    saved = Signal(str)
    failed = Signal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._path = Path()
        self._began: float | None = None
        self.is_stopping = False
        self._process = QProcess(self)
        self._process.finished.connect(self._finish)
        self._process.errorOccurred.connect(self._fail_to_start)
        self._timer = QTimer(self, interval=_TICK_MS)
        self._timer.timeout.connect(self._tick)

    @property
    def is_active(self) -> bool:
        return self._timer.isActive()

    @property
    def pid(self) -> int:
        return self._process.processId()

    @property
    def status(self) -> str:
        if not self.is_active:
            return ""
        if self.is_stopping:
            return "Saving…"
        return "Starting…" if self._began is None else clock_text(time.monotonic() - self._began)

    def start(self, device_id: str, mode: ChosenMode, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            self.failed.emit(f"Cannot record into {path.parent}: {error.strerror}.")
            self.changed.emit()
            return
        self._path, self._began, self.is_stopping = path, None, False
        arguments = ["capture", "--device", device_id, "--output", str(path).replace("%", "%%")]
        arguments += ["--size", "{}x{}".format(*mode.size)] if mode.size else []
        arguments += ["--fps", str(mode.fps)] if mode.fps else []
        self._timer.start()
        isolation = "-I" if sys.flags.isolated else "-P"
        self._process.start(sys.executable, [isolation, "-m", f"{__package__}.recorder_child", *arguments])
        self.changed.emit()

    def stop(self) -> None:
        if self.is_active:
            self.is_stopping = True
            self._process.closeWriteChannel()
            self.changed.emit()

    def shut_down(self) -> None:
        """Qt kills a process that outlives its owner, so wait for the file to be finished."""
        self.stop()
        self._process.waitForFinished(_FINISH_MS)

    def _tick(self) -> None:
        if self._began is None and self._path.exists():  # The first frame creates it.
            self._began = time.monotonic()
        self.changed.emit()

    def _fail_to_start(self, error: QProcess.ProcessError) -> None:
        if error == QProcess.ProcessError.FailedToStart:
            self._timer.stop()
            self.failed.emit(f"Cannot start the recorder: {self._process.errorString()}.")
            self.changed.emit()

    def _finish(self, code: int, status: QProcess.ExitStatus) -> None:
        self._timer.stop()
        said = bytes(self._process.readAllStandardError().data()).decode(errors="replace").strip()
        cause = said.rpartition("\n")[2].removeprefix("v4l2dctl: ")
        has_file, was_killed = self._path.exists(), status == QProcess.ExitStatus.CrashExit
        if (code or was_killed) and not (was_killed and self.is_stopping):
            kept = f"What was recorded is in {self._path}" if has_file else "Nothing was recorded."
            self.failed.emit(f"The recording has stopped. {'Its process was killed.' if was_killed else cause} {kept}")
        else:
            self.saved.emit(f"Saved {self._path}" if has_file else "Nothing was recorded: no frame had come yet.")
        self.changed.emit()


def clock_text(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}" if minutes >= 60 else f"{minutes}:{second:02}"


def snapshot_path() -> Path:
    return _new_path(QStandardPaths.StandardLocation.PicturesLocation, "snapshot", ".jpg")


def recording_path() -> Path:
    return _new_path(QStandardPaths.StandardLocation.MoviesLocation, "recording", ".mp4")


def _new_path(place: QStandardPaths.StandardLocation, kind: str, suffix: str) -> Path:
    """A time can come twice, when the clock is put back."""
    first = Path(QStandardPaths.writableLocation(place), f"{kind}-{datetime.now():%Y%m%d-%H%M%S-%f}"[:-3] + suffix)
    repeats = (first.with_stem(f"{first.stem}_{number:04}") for number in itertools.count(1))
    return next(path for path in itertools.chain([first], repeats) if not os.path.lexists(path))
