"""Driving the viewer's window without a screen."""

import os
import sys
from contextlib import contextmanager

import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QKeySequence
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QListWidget, QMessageBox, QPushButton, QWidget

from v4l2d.viewer.window import Window

from . import waiting


class Driver:
    """Each lookup and wait runs the event loop, where news from the daemon may reset a widget.

    So an action waits first, and then takes all its steps at once, as one click or key does.
    """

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
        button = self.until(lambda: (found := self[name]).isEnabled() and found)
        QTest.mouseClick(button, Qt.MouseButton.LeftButton, pos=button.rect().adjusted(8, 8, 0, 0).topLeft())

    def click_named(self, accessible_name):
        def find():
            buttons = self.window.findChildren(QPushButton)
            return [each for each in buttons if each.accessibleName() == accessible_name and each.isVisible()]

        QTest.mouseClick(self.until(find)[0], Qt.MouseButton.LeftButton)

    def _activate(self):
        self.until(lambda: self.window.isActiveWindow() or self.window.activateWindow())

    def press(self, keys):
        self._activate()
        QTest.keySequence(QApplication.focusWidget() or self.window, QKeySequence(keys))

    def focus(self, name):
        self._activate()
        return self.until(lambda: (found := self[name]).setFocus() or (found.hasFocus() and found))

    def enter(self, name, text):
        field = self[name]
        field.selectAll()
        field.insert(text)
        QTest.keyClick(field, Qt.Key.Key_Return)

    def confirm(self):
        """Agree to the open question, and return its text."""
        [box] = self.until(lambda: [box for box in self.window.findChildren(QMessageBox) if box.isVisible()])
        assert box.textFormat() == Qt.TextFormat.PlainText
        text = box.text()
        box.findChild(QWidget, "confirm").click()
        return text

    def says(self, text):
        self.until(lambda: text in self.window.statusBar().currentMessage())

    def fails_with(self, text):
        self.until(lambda: self["failure"].isVisible() and text in self["failure"].text())

    def choose(self, name, text):
        menu = self.until(lambda: (found := self[name]).findText(text) >= 0 and found)
        menu.setCurrentText(text)
        menu.activated.emit(menu.currentIndex())


@contextmanager
def viewer(device_id=""):
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    application = QApplication.instance() or QApplication([])
    window = Window(device_id)
    window.resize(1360, 700)  # The offscreen platform's screen is small.
    window.show()
    try:
        yield Driver(window)
    finally:
        window.close()
        application.processEvents()


@pytest.fixture
def app(rig, monkeypatch, tmp_path):
    crashes = []
    monkeypatch.setattr(sys, "excepthook", lambda *error: crashes.append(error))  # Qt only prints them.
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    with viewer() as driver:
        yield driver
    assert crashes == []
