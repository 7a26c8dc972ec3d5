"""What the system's own tools do for the installer: the services in systemd, and the module in SELinux."""

import pwd
import shutil
import subprocess
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.resources import data_directory

from .fingerprint import is_run_by

_DAEMON, _BRIDGE, _PIPEWIRE = "v4l2d.service", "v4l2d-bridge.service", "v4l2d-pipewire.service"
_LOOPBACK, _NOTIFY = "v4l2d-loopback.service", "v4l2d-notify.service"
_BRIDGE_UNITS = (_BRIDGE, _LOOPBACK, "v4l2d-mounter.socket", "v4l2d-mounter.service")
_LIBCAMERA = "v4l2d-libcamera.socket"
_SELINUX_MODULE = "v4l2d"
_SELINUX_PRIORITY = "200"  # That of packages. An administrator's module of this name, at 400, overrides it.

Manager = tuple[str, ...]  # The systemctl command for the system's or a user's service manager.
_SYSTEM: Manager = ("systemctl",)


def ask(*command: str) -> str:
    """Run a command without announcing it, and return its output."""
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise errors.Failed(f"Cannot run {command[0]}: {error.strerror}. Install it, and try again.") from None
    if result.returncode:
        cause = " ".join(result.stderr.split())
        raise errors.Failed(f"`{' '.join(command)}` failed: {cause} `journalctl -u v4l2d` may say more.")
    return result.stdout.strip()


def run(*command: str) -> None:
    ask(*command)
    print(f"Ran {' '.join(command)}")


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
    if _udev_runs():  # The heaps that are there already get the helper's group.
        run("udevadm", "trigger", "--settle", "--subsystem-match=dma_heap")
    run(*_SYSTEM, "restart" if _is_stale(_SYSTEM, _DAEMON, fingerprint) else "start", _DAEMON)
    for bridge in (_BRIDGE, _LOOPBACK):
        if _is_stale(_SYSTEM, bridge, fingerprint):
            run(*_SYSTEM, "try-restart", bridge)
    _for_each_user(start_node)


def stop(installed: Collection[str]) -> None:
    """`installed` has the names of the files that are there."""
    # The daemon stops last: the mounter gives the real nodes back as it stops, and udev then starts the daemon.
    if bridge := [unit for unit in _BRIDGE_UNITS if unit in installed]:
        run(*_SYSTEM, "stop", *bridge)
    if _DAEMON in installed:
        run(*_SYSTEM, "disable", "--now", _DAEMON)
    if _LIBCAMERA in installed:  # The helpers have ended with the daemon.
        run(*_SYSTEM, "stop", _LIBCAMERA)
    if user_units := [unit for unit in (_PIPEWIRE, _NOTIFY) if unit in installed]:
        _for_each_user(lambda manager: run(*manager, "stop", *user_units))


def reload() -> None:
    run(*_SYSTEM, "daemon-reload")
    run("busctl", "call", names.BUS, names.BUS_PATH, names.BUS, "ReloadConfig")
    if _udev_runs():
        run("udevadm", "control", "--reload")


def _udev_runs() -> bool:
    return bool(shutil.which("udevadm")) and Path("/run/udev/control").exists()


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


def selinux_is_enabled() -> bool:
    return Path("/sys/fs/selinux/enforce").exists()


def load_selinux_module(installed: Iterable[Path]) -> None:
    """Without the module, the bus drops the daemon at its first `Capture`."""
    source = data_directory("selinux") / f"{_SELINUX_MODULE}.cil"
    run("semodule", "--priority", _SELINUX_PRIORITY, "--install", str(source))
    ask("restorecon", *map(str, installed))  # A new file has its directory's label, which its reader may be denied.


def remove_selinux_module() -> None:
    """Also while SELinux is off, since the module would be back when it is turned on."""
    try:
        modules = ask("semodule", "--list-modules=full").splitlines() if shutil.which("semodule") else []
    except errors.Failed:
        if selinux_is_enabled():
            raise
        return  # The tools are there, and no policy.
    if [_SELINUX_PRIORITY, _SELINUX_MODULE] in (line.split()[:2] for line in modules):
        run("semodule", "--priority", _SELINUX_PRIORITY, "--remove", _SELINUX_MODULE)
