"""Where snapshots and recordings go."""

from datetime import datetime
from pathlib import Path

from PySide6.QtCore import QStandardPaths


def snapshot_path() -> Path:
    return _new_path(QStandardPaths.StandardLocation.PicturesLocation, "snapshot", ".jpg")


def recording_path() -> Path:
    return _new_path(QStandardPaths.StandardLocation.MoviesLocation, "recording", ".mp4")


def _new_path(place: QStandardPaths.StandardLocation, kind: str, suffix: str) -> Path:
    return Path(QStandardPaths.writableLocation(place), f"{kind}-{datetime.now():%Y%m%d-%H%M%S-%f}"[:-3] + suffix)
