"""Starting the viewer."""

import signal

from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QApplication

from .window import Window


def run(device_id: str) -> int:
    application = QApplication(["v4l2d-viewer"])
    application.setWindowIcon(QIcon.fromTheme("camera-web"))
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Qt's loop never gives Python's handler a turn.
    window = Window(device_id)
    window.show()
    return application.exec()
