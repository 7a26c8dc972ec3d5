"""`python -m v4l2d.bridges.pipewire`, as v4l2d-pipewire.service runs it."""

import logging
import os
import signal
import sys

from v4l2d import errors
from v4l2d.bridges import exit_when_a_thread_dies

from . import library
from .service import PipeWireBridge


def main() -> int:
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    exit_when_a_thread_dies()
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
