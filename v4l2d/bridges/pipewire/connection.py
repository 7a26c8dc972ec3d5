"""A connection to the PipeWire server, with a loop that the caller's thread runs."""

import ctypes
import os
import threading
from contextlib import ExitStack

from . import library

_CONTEXT = {
    "application.name": "v4l2d",
    "mem.allow-mlock": "false",  # Video buffers are far past the usual RLIMIT_MEMLOCK.
    "module.rt": "false",  # It would ask RTKit for a priority that video does not need.
    "support.dbus": "false",
}
_modules_lock = threading.Lock()  # A context loads and unloads modules, whose state is the whole process's.


def failure(what: str) -> OSError:
    code = ctypes.get_errno()
    return OSError(code, f"{what}: {os.strerror(code)}")


class Connection:
    """Only the thread that made it may use it. Callbacks run on that thread too, so nothing needs a lock."""

    def __init__(self) -> None:
        pipewire = library.load()
        with ExitStack() as undo:
            with _modules_lock:
                if not (loop := pipewire.pw_loop_new(None)):
                    raise failure("libpipewire cannot load its plugins")
                undo.callback(pipewire.pw_loop_destroy, loop)
                control = library.pw_loop.from_address(loop).control.contents.cb
                self._methods, self._loop = library.spa_loop_control_methods.from_address(control.funcs), control.data
                self._iterate = self._methods.iterate
                self._methods.enter(self._loop)
                undo.callback(self._methods.leave, self._loop)
                if not (context := pipewire.pw_context_new(loop, library.properties(_CONTEXT), 0)):
                    raise failure("libpipewire cannot load its modules")
                undo.callback(pipewire.pw_context_destroy, context)
            self.core: int = pipewire.pw_context_connect(context, None, 0)
            if not self.core:
                error = failure("Cannot reach PipeWire")
                with _modules_lock:
                    undo.close()
                raise error
            self._undo = undo.pop_all()

    def fileno(self) -> int:
        """When it is readable, call `dispatch`."""
        return int(self._methods.get_fd(self._loop))

    def dispatch(self) -> None:
        self._iterate(self._loop, 0)

    def close(self) -> None:
        with _modules_lock:
            self._undo.close()
