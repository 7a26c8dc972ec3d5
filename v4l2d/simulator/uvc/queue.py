"""The clock of a webcam's buffer queue."""

import itertools
import threading
import time

from v4l2d.simulator.file import SimulatedFile
from v4l2d.simulator.node import SimulatedNode
from v4l2d.simulator.queue import Queue

from .firmware import Firmware


class WebcamQueue(Queue):
    def __init__(self, node: SimulatedNode, firmware: Firmware) -> None:
        super().__init__(node)
        self._firmware = firmware

    def on_streamon(self, file: SimulatedFile, argument: object) -> None:
        was_streaming = self.is_streaming
        super().on_streamon(file, argument)
        if not was_streaming:
            self._firmware.start()

    def _run_clock(self, stopped: threading.Event) -> None:
        due = time.monotonic() + self._firmware.profile.start_delay
        for sequence in itertools.count():
            stopped.wait(due - time.monotonic())
            with self._node.lock:
                if stopped.is_set():
                    return
                # The camera sends its frame whether or not a buffer waits for it.
                if (planes := self._node.paint(self._node, sequence)) and self._empty:
                    self._fill(self._empty.popleft(), planes, sequence, due)
                    self._node.wake_readers()
            due = max(due + self._firmware.period, time.monotonic())
