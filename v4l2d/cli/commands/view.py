"""`v4l2dctl view`"""

import os
import sys
from argparse import Namespace

from v4l2d import client, errors
from v4l2d.cli.selection import named_device
from v4l2d.common.resources import DEBIAN_ENVIRONMENT


def view(options: Namespace) -> int:
    try:
        from v4l2d.viewer.application import run
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError):
            by_pip = f"Run: {sys.executable} -m pip install PySide6-Essentials"
            way_out = "Install the package v4l2d-viewer." if sys.prefix == str(DEBIAN_ENVIRONMENT) else by_pip
            raise errors.Failed(f"The viewer needs Qt. {way_out}") from None
        fix = "sudo apt install libegl1 libgl1 libxkbcommon0 libfontconfig1 libxcb-cursor0"
        raise errors.Failed(f"Qt cannot be loaded ({error}). Run: {fix}") from None
    if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise errors.Failed("There is no screen to show the picture on. `v4l2dctl snapshot` saves one instead.")
    client.is_blocked()  # A missing daemon is reported here, not in a window.
    device = named_device(options)
    return run(device.id if device else "")
