"""Raising an exception at any chosen point of a capture session's step."""

import inspect
import sys
from pathlib import Path

from v4l2d.daemon.streams import session

_DAEMON = str(Path(session.__file__).parents[1])


class InjectedFault(Exception):
    pass


class Injector:
    """Fails the `nth` call of one of the daemon's functions that a step makes on this thread, counted from 0."""

    def __init__(self, nth, on_fault=lambda: None):
        self.left, self.failed_in, self._on_fault = nth, None, on_fault
        sys.settrace(self._on_call)

    def disarm(self):
        sys.settrace(None)
        return self.failed_in

    def _on_call(self, frame, *_):
        is_generator = frame.f_code.co_flags & inspect.CO_GENERATOR  # Python ignores an exception in its closing.
        if frame.f_code.co_filename.startswith(_DAEMON) and not is_generator and _is_within_a_step(frame.f_back):
            self.left -= 1
            if self.left < 0:
                self.failed_in = frame.f_code.co_qualname
                self._on_fault()
                raise InjectedFault(self.failed_in)  # Python then removes the trace function.


def _is_within_a_step(frame):
    while frame and frame.f_code is not session.CaptureSession._step.__code__:
        frame = frame.f_back
    return frame is not None


def arm(node, nth):
    """An action of the rig."""
    node.injector = Injector(nth)


def disarm(node):
    return node.injector.disarm()
