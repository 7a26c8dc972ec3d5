"""What the desktop's launcher runs. It has no terminal, so a failure to start is shown on the screen."""

import subprocess
import sys
from contextlib import suppress

from v4l2d.common.process import set_process_name

try:
    from .application import run
except ImportError as error:
    cause = f"Qt cannot be loaded ({error}). Run `v4l2dctl view` in a terminal to see what to install."
    with suppress(OSError):
        subprocess.run(["notify-send", "Camera Viewer", cause], check=False)
    sys.exit(cause)

set_process_name("v4l2d-viewer")
sys.exit(run(""))
