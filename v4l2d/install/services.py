"""Starting, restarting and stopping the services through systemd."""

import pwd
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from v4l2d import errors
from v4l2d.common import names

from .commands import ask, run
from .fingerprint import is_run_by

_DAEMON, _BRIDGE, _PIPEWIRE = "v4l2d.service", "v4l2d-bridge.service", "v4l2d-pipewire.service"
_BRIDGE_UNITS = (_BRIDGE, "v4l2d-mounter.socket", "v4l2d-mounter.service")

Manager = tuple[str, ...]  # The systemctl command for the system's or a user's service manager.
_SYSTEM: Manager = ("systemctl",)


def systemd_runs() -> bool:
    return Path("/run/systemd/system").is_dir()


def start(fingerprint: str) -> None:
    """Each service is restarted only if it runs other code. The mounter ends with the bridge's connection."""

    def start_node(manager: Manager) -> None:
        run(*manager, "daemon-reload")
        run(*manager, "restart" if _is_stale(manager, _PIPEWIRE, fingerprint) else "start", _PIPEWIRE)

    run("systemd-sysusers", "v4l2d.conf")
    run("systemd-tmpfiles", "--create", "v4l2d.conf")
    reload()
    run(*_SYSTEM, "restart" if _is_stale(_SYSTEM, _DAEMON, fingerprint) else "start", _DAEMON)
    if _is_stale(_SYSTEM, _BRIDGE, fingerprint):
        run(*_SYSTEM, "try-restart", _BRIDGE)
    _for_each_user(start_node)


def stop(installed: Collection[str]) -> None:
    """`installed` has the names of the files that are there."""
    # The mounter gives the real nodes back as it stops, and udev then starts the daemon. So that one stops last.
    if bridge := [unit for unit in _BRIDGE_UNITS if unit in installed]:
        run(*_SYSTEM, "stop", *bridge)
    if _DAEMON in installed:
        run(*_SYSTEM, "disable", "--now", _DAEMON)
    if _PIPEWIRE in installed:
        _for_each_user(lambda manager: run(*manager, "stop", _PIPEWIRE))


def reload() -> None:
    run(*_SYSTEM, "daemon-reload")
    run("busctl", "call", names.BUS, names.BUS_PATH, names.BUS, "ReloadConfig")
    if shutil.which("udevadm") and Path("/run/udev/control").exists():
        run("udevadm", "control", "--reload")


def _is_stale(manager: Manager, unit: str, fingerprint: str) -> bool:
    pid = ask(*manager, "show", "--value", "--property=MainPID", unit)
    return pid != "0" and not (pid.isdecimal() and is_run_by(int(pid), fingerprint))


def _for_each_user(action: Callable[[Manager], None]) -> None:
    """For each logged-in user who runs PipeWire. A failure is only reported: the next login mends it."""
    for socket in sorted(Path("/run/user").glob("*/pipewire-0")):
        with suppress(KeyError, ValueError):
            user = pwd.getpwuid(int(socket.parent.name)).pw_name
            try:
                action(("systemctl", "--user", f"--machine={user}@.host"))
            except errors.Error:
                print(f"Cannot reach {_PIPEWIRE} of {user}. The change applies at their next login.")
