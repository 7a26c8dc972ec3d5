"""Driving the viewer's window without a screen."""

import os
from contextlib import contextmanager

from PySide6.QtCore import Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QListWidget, QWidget

from v4l2d.viewer.window import Window

from . import waiting


class Driver:
    def __init__(self, window):
        self.window = window

    def __getitem__(self, name):
        return self.until(lambda: self.window.findChild(QWidget, name))

    def until(self, condition):
        return waiting.until(lambda: QApplication.processEvents() or condition())

    def shows(self, width, height):
        self.until(lambda: self.window.picture.image.size().toTuple() == (width, height))

    def cameras(self):
        found = self.window.findChild(QListWidget)
        return [found.item(row).text() for row in range(found.count())]

    def click(self, name):
        self.until(self[name].isEnabled)
        QTest.mouseClick(self[name], Qt.MouseButton.LeftButton, pos=self[name].rect().adjusted(8, 8, 0, 0).topLeft())

    def choose(self, name, text):
        self.until(lambda: self[name].findText(text) >= 0)
        self[name].setCurrentText(text)
        self[name].activated.emit(self[name].currentIndex())


@contextmanager
def viewer(device_id=""):
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    application = QApplication.instance() or QApplication([])
    window = Window(device_id)
    window.show()
    try:
        yield Driver(window)
    finally:
        window.close()
        application.processEvents()
