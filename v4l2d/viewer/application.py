"""Starting the viewer."""

import signal

from PySide6.QtCore import QByteArray, QSettings
from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QApplication, QMessageBox

import v4l2d
from v4l2d.common.resources import data_directory

from .widgets import TITLE, message_box
from .window import Window

_APPLICATION_ID = "org.v4l2d.Viewer"


def run(device_id: str) -> int:
    application = QApplication(["v4l2d-viewer"])
    application.setDesktopFileName(_APPLICATION_ID)  # Wayland finds the icon by it.
    application.setWindowIcon(QIcon(str(data_directory("desktop") / f"{_APPLICATION_ID}.svg")))
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Qt's loop never gives Python's handler a turn.
    try:
        window = Window(device_id)
    except v4l2d.Error as error:
        message_box(None, QMessageBox.Icon.Critical, f"{TITLE} cannot start.", str(error)).exec()
        return 1
    settings = QSettings("v4l2d", "viewer")
    if isinstance(geometry := settings.value("geometry"), QByteArray):
        window.restoreGeometry(geometry)
    window.show()
    status = application.exec()
    if not window.isFullScreen():
        settings.setValue("geometry", window.saveGeometry())
    return status
