"""A private message bus, which can start no service."""

import os
import pwd
import subprocess
from pathlib import Path

from v4l2d import errors
from v4l2d.client.connection import connect

from .workspace import Workspace

# The socket is in /tmp, since a path under $TMPDIR can be too long for one. The bus admits only its own user.
_CONFIGURATION = """<busconfig>
  <listen>unix:tmpdir=/tmp</listen>
  <policy context="default">{users}<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
  <limit name="max_replies_per_connection">50000</limit>
</busconfig>
"""


def write_configuration(directory: Path, admits_all_users: bool) -> Path:
    path = directory / "bus.conf"
    path.write_text(_CONFIGURATION.format(users='<allow user="*"/>' * admits_all_users))
    return path


def start_bus(workspace: Workspace, admits_all_users: bool = False) -> tuple[subprocess.Popen[bytes], str]:
    """Returns the process and the address."""
    configuration = write_configuration(workspace.directory, admits_all_users)
    command = ("dbus-daemon", f"--config-file={configuration}", "--print-address")
    log_path = workspace.directory / "bus.log"
    with log_path.open("w") as log:
        try:
            process = workspace.start(command, stdout=subprocess.PIPE, stderr=log)
        except FileNotFoundError:
            raise errors.NotSupported(
                "Simulated cameras need the program dbus-daemon, which is not on the PATH. "
                "Install the package dbus-daemon, or dbus where there is no such package."
            ) from None
    assert process.stdout
    if not (address := process.stdout.readline().decode().strip()):
        raise errors.Failed(f"dbus-daemon did not start: {log_path.read_text(errors='replace').strip()}")
    return process, address


def check_admission() -> None:
    """dbus-daemon hangs up on a user whom it cannot look up, as under `docker run --user`, and gives no reason."""
    try:
        with connect("session") as connection:
            connection.has_daemon()
    except errors.DaemonUnavailable:
        try:
            pwd.getpwuid(os.geteuid())
        except KeyError:
            raise errors.NotSupported(
                f"dbus-daemon refuses the user {os.geteuid()}, who is not in /etc/passwd. Add that user with useradd, "
                "or give the container the host's /etc/passwd."
            ) from None
        raise


def variables_for(address: str) -> dict[str, str]:
    """The environment in which a program takes that bus for both the session bus and the system bus."""
    return {"DBUS_SESSION_BUS_ADDRESS": address, "DBUS_SYSTEM_BUS_ADDRESS": address, "V4L2D_BUS": "session"}
