"""Choosing the input, the standard and the camera's mode."""

from typing import Any

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QFormLayout, QWidget

import v4l2d

from .feed import ChosenMode
from .widgets import ValueMenu

_AUTOMATIC = ("Automatic", None)


class ModePanel(QWidget):
    input_chosen = Signal(int)
    standard_chosen = Signal(str)
    mode_chosen = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._device: v4l2d.Device | None = None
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
    def mode(self) -> ChosenMode:
        return ChosenMode(self._format.value, self._size.value, self._rate.value)

    def show_device(self, device: v4l2d.Device, formats: list[dict[str, Any]]) -> None:
        self._input.offer(((entry["name"], entry["index"]) for entry in device.inputs), device.input)
        self._standard.offer(((name, name) for name in device.standards), device.standard)
        self._form.setRowVisible(self._input, len(device.inputs) > 1)
        self._form.setRowVisible(self._standard, bool(device.standards))
        self._device = device
        if formats != self._formats:
            self._formats = formats
            self._format.offer([_AUTOMATIC, *((e["description"] or e["format"], e["format"]) for e in formats)], None)
            self._size.offer([_AUTOMATIC], None)
        self._narrow()  # Also for the same formats, since another TV standard has another size.

    def _add_row(self, title: str) -> ValueMenu:
        choice = ValueMenu(title.lower())
        self._form.addRow(title, choice)
        return choice

    def _narrow(self) -> None:
        """Offer the sizes of the chosen format, and the rates of the chosen size."""
        assert self._device
        formats = [entry for entry in self._formats if self._format.value in (None, entry["format"])]
        modes = {(mode.width, mode.height): mode for mode in self._device.offered_modes(formats)}
        self._size.offer([_AUTOMATIC, *((f"{w} × {h}", (w, h)) for w, h in modes)], self._size.value)
        chosen = (mode for size, mode in modes.items() if self._size.value in (None, size))
        rates = sorted({round(float(rate), 3) for mode in chosen for rate in mode.rates}, reverse=True)
        self._rate.offer([_AUTOMATIC, *((f"{rate:g} fps", rate) for rate in rates)], self._rate.value)
