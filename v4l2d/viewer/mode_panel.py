"""Choosing the input, the standard and the camera's mode."""

from typing import Any

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QFormLayout, QWidget

import v4l2d
from v4l2d.common import usual

from .feed import Mode
from .widgets import Choice

_AUTOMATIC = ("Automatic", None)
_TV_SIZES = ((720, 576), (720, 480))


class ModePanel(QWidget):
    input_chosen = Signal(int)
    standard_chosen = Signal(str)
    mode_chosen = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._formats: list[dict[str, Any]] = []
        self._form = QFormLayout(self)
        self._form.setContentsMargins(0, 0, 0, 0)
        self._input, self._standard, self._format, self._size, self._rate = (
            self._add_row(title) for title in ("Input", "Standard", "Format", "Size", "Rate")
        )
        self._input.activated.connect(lambda: self.input_chosen.emit(self._input.value))
        self._standard.activated.connect(lambda: self.standard_chosen.emit(self._standard.value))
        for choice in (self._format, self._size, self._rate):
            choice.activated.connect(self._narrow)
            choice.activated.connect(self.mode_chosen)

    @property
    def mode(self) -> Mode:
        return Mode(self._format.value, self._size.value, self._rate.value)

    def show_device(self, device: v4l2d.Device, formats: list[dict[str, Any]]) -> None:
        self._input.offer(((entry["name"], entry["index"]) for entry in device.inputs), device.input)
        self._standard.offer(((name, name) for name in device.standards), device.standard)
        self._form.setRowVisible(self._input, len(device.inputs) > 1)
        self._form.setRowVisible(self._standard, bool(device.standards))
        if formats != self._formats:
            self._formats = formats
            self._format.offer([_AUTOMATIC, *((e["description"] or e["format"], e["format"]) for e in formats)], None)
            self._size.offer([_AUTOMATIC], None)
            self._narrow()

    def _add_row(self, title: str) -> Choice:
        choice = Choice(title.lower())
        self._form.addRow(title, choice)
        return choice

    def _narrow(self) -> None:
        """Offer the sizes of the chosen format, and the rates of the chosen size."""
        listed = [size for e in self._formats if self._format.value in (None, e["format"]) for size in e["sizes"]]
        sizes = sorted({size for entry in listed for size in _sizes(entry)}, reverse=True)
        self._size.offer([_AUTOMATIC, *((f"{w} × {h}", (w, h)) for w, h in sizes)], self._size.value)
        rates = {rate for entry in listed if self._size.value in (None, *_sizes(entry)) for rate in _rates(entry)}
        self._rate.offer(
            [_AUTOMATIC, *((f"{rate:g} fps", rate) for rate in sorted(rates, reverse=True))], self._rate.value
        )


def _sizes(entry: dict[str, Any]) -> list[tuple[int, int]]:
    if "width" in entry:
        return [(entry["width"], entry["height"])]
    return [
        (width, height)
        for width, height in (*usual.SIZES, *_TV_SIZES)
        if entry["min-width"] <= width <= entry["max-width"] and entry["min-height"] <= height <= entry["max-height"]
    ]


def _rates(entry: dict[str, Any]) -> list[float]:
    if "rates" in entry:
        return list(entry["rates"])
    return [rate for rate in usual.RATES if entry["min-fps"] <= rate <= entry["max-fps"]]
