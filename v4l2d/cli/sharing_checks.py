"""What `doctor` asks of a shared camera. Each check gives whether all is well, and a sentence."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from v4l2d import client
from v4l2d.common import sharing

_PIPEWIRE_UNIT = "v4l2d-pipewire.service"


def check_sharing(device: client.Device) -> Iterator[tuple[bool, str]]:
    if device.sharing != sharing.OFF:
        yield _check_file(device)
    is_privileged = os.geteuid() == 0
    if device.sharing == sharing.EXCLUSIVE and not (is_privileged or device.sharing_error):
        for node in (node for node in device.nodes if os.access(node.path, os.R_OK)):
            yield False, f"{node.path} is still open to you. Look for a udev rule of yours that sets its mode or group."


def check_pipewire() -> tuple[bool, str]:
    """A machine without PipeWire is no fault: it has no program that needs the node."""
    if not shutil.which("pipewire"):
        return True, "There is no PipeWire node, since PipeWire is not installed. For Flatpaks: apt install pipewire"
    if not Path(os.environ.get("XDG_RUNTIME_DIR", "/nonexistent"), "pipewire-0").exists():
        return True, "There is no PipeWire node for this user, since PipeWire does not run in this session."
    command = ("systemctl", "--user", "--quiet", "is-active", _PIPEWIRE_UNIT)
    if shutil.which(command[0]) and subprocess.run(command, check=False, capture_output=True).returncode == 0:
        return True, "The PipeWire node's service is running."
    start = f"systemctl --user daemon-reload && systemctl --user start {_PIPEWIRE_UNIT}"
    return False, f"The PipeWire node's service is not running. Log in again, or run: {start}"


def _check_file(device: client.Device) -> tuple[bool, str]:
    if device.sharing_error:
        return False, f"{device} is not fully shared. {device.sharing_error}"
    try:
        os.close(os.open(device.shared_path, os.O_RDWR))
    except PermissionError:
        return False, f"You may not open {device.shared_path}. Log in at the machine, or join the `video` group."
    except OSError as error:
        return (
            False,
            f"{device.shared_path} does not open: {error.strerror}. Run `sudo systemctl restart v4l2d-bridge`.",
        )
    return True, f'{device} is shared as {device.shared_path}, "{device.shared_name}".'
