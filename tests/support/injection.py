"""Raising an exception at any chosen point of a capture session's step."""

import inspect
import sys
from pathlib import Path

from v4l2d.daemon.streams import session

_DAEMON = str(Path(session.__file__).parents[1])


class InjectedFault(Exception):
    pass


class Injector:
    """Fails a call of one of the daemon's functions that a step makes on this thread.

    Calls count as one if they come from the same line in the same state of the session. The `nth` fails, from 0.
    """

    def __init__(self, nth, on_fault=lambda: None):
        self.failed_in, self._nth, self._on_fault, self._seen, self._session = None, nth, on_fault, set(), None
        self._step = session.CaptureSession._step
        session.CaptureSession._step = lambda each: self._traced_step(each)

    def disarm(self):
        session.CaptureSession._step = self._step
        return self.failed_in

    def _traced_step(self, stepping):
        self._session = stepping
        sys.settrace(None if self.failed_in else self._on_call)
        try:
            self._step(stepping)
        finally:
            sys.settrace(None)

    def _on_call(self, frame, *_):
        code, caller = frame.f_code, frame.f_back
        is_generator = code.co_flags & inspect.CO_GENERATOR  # Python ignores an exception in the closing of one.
        if code.co_filename.startswith(_DAEMON) and not is_generator and code is not self._step.__code__:
            self._seen.add((code, caller.f_code, caller.f_lineno, self._session.state))
            if len(self._seen) > self._nth:
                self.failed_in = code.co_qualname
                self._on_fault()
                raise InjectedFault(self.failed_in)  # Python then removes the trace function.


def arm(node, nth):
    """An action of the rig."""
    node.injector = Injector(nth)


def disarm(node):
    return node.injector.disarm()
