"""`python -m v4l2d.bridges.pipewire`, as v4l2d-pipewire.service runs it."""

import logging
import os
import signal
import sys
import threading

from v4l2d import errors

from . import library
from .service import PipeWireBridge


def _crash(failure: threading.ExceptHookArgs) -> None:
    """A camera whose thread has died would stay dead. systemd starts a new process."""
    threading.__excepthook__(failure)
    os._exit(1)


def main() -> int:
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    threading.excepthook = _crash
    # PipeWire and the daemon clean up when our sockets close, so no signal needs a handler.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        library.load()
        PipeWireBridge().run()
    except (errors.NotSupported, errors.InvalidArgument) as error:
        print(error, file=sys.stderr)
        return os.EX_CONFIG  # The unit does not restart after this.


if __name__ == "__main__":
    sys.exit(main())
