"""`v4l2dctl`, until its standard input closes. So a recording ends with the viewer, even if that is killed."""

import os
import pkgutil
import signal
import sys
import threading
from contextlib import suppress

from v4l2d.common.process import set_process_name


def _stop_at_end_of_input() -> None:
    with suppress(OSError):
        os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    set_process_name("v4l2d-recorder")
    threading.Thread(target=_stop_at_end_of_input, daemon=True).start()
    sys.exit(pkgutil.resolve_name("v4l2d.cli.main:main")())  # By name, since `cli` imports the viewer.
