"""Putting the system files in place and removing them. Each step says what it did, and is safe to repeat."""

import os
import pwd
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from v4l2d import errors
from v4l2d.common import names

from . import files
from .trust import check_installation

_UNIT = "v4l2d.service"
_BRIDGE_UNITS = ("v4l2d-bridge.service", "v4l2d-mounter.socket", "v4l2d-mounter.service")
_PIPEWIRE_UNIT = "v4l2d-pipewire.service"
_PREFERRED_CAMERA = {Path("/dev/video"): Path("/run/v4l2d/default")}


def install(destdir: Path | None, python: Path | None) -> None:
    python = (python or Path(sys.executable)).absolute()
    if destdir is None:
        _require_root("install")
        check_installation(python)
    os.umask(0o022)
    with _reporting():
        written = [_write((destdir or Path("/")) / path, text) for path, text in files.contents(python).items()]
        for link, target in files.UNIT_LINKS.items():
            _link((destdir or Path("/")) / link, target)
        if destdir is None:
            for link, target in files.links(python).items():
                _link(link, target)
            _start(restart=any(written))


def uninstall(destdir: Path | None) -> None:
    is_live = destdir is None and _systemd_runs()
    if destdir is None:
        _require_root("uninstall")
    with _reporting():
        paths = ((destdir or Path("/")) / name for name in (*files.UNIT_LINKS, *files.sources()))
        present = [path for path in paths if os.path.lexists(path)]
        if is_live and any(path.name == _UNIT for path in present):
            _run("systemctl", "disable", "--now", _UNIT)
        # While the mounter's code and its udev rule are still there, since it gives the real nodes back as it stops.
        if is_live and (bridge := [path.name for path in present if path.name in _BRIDGE_UNITS]):
            _run("systemctl", "stop", *bridge)
        if is_live and present:
            _tell_user_managers("stop", _PIPEWIRE_UNIT)
        if destdir is None:
            links = files.links(Path(sys.executable)) | _PREFERRED_CAMERA
            present += [link for link, target in links.items() if link.is_symlink() and link.readlink() == target]
        for path in present:
            path.unlink()
            print(f"Removed {path}")
        if is_live and present:
            _reload()
    print("The settings in /var/lib/v4l2d are kept." if present else "Nothing is installed.")


def _require_root(command: str) -> None:
    if os.geteuid():
        raise errors.NotAuthorized(
            f"Only root can {command} the service. Run: sudo {sys.executable} -m v4l2d {command}"
        )


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise errors.Failed(
            f"Cannot change {error.filename}: {error.strerror}. Put that right and try again."
        ) from None


def _write(path: Path, text: str) -> bool:
    if path.exists() and path.read_bytes() == text.encode():
        print(f"Unchanged {path}")
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")  # The bus and polkit read a file as soon as it appears.
    draft.write_bytes(text.encode())
    draft.replace(path)
    print(f"Wrote {path}")
    return True


def _link(link: Path, target: Path) -> None:
    if link.is_symlink() and not link.exists():  # Left by an installation that is gone.
        link.unlink()
    if link.exists():
        print(f"{'Unchanged' if link.samefile(link.parent / target) else 'Left alone, as it is not ours:'} {link}")
    else:
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(target)
        print(f"Linked {link}")


def _systemd_runs() -> bool:
    return Path("/run/systemd/system").is_dir()


def _start(restart: bool) -> None:
    if not _systemd_runs():
        print("systemd is not running here, so the service starts at the next boot.")
        return
    _run("systemd-sysusers", "v4l2d.conf")
    _run("systemd-tmpfiles", "--create", "v4l2d.conf")
    _reload()
    _run("systemctl", "restart" if restart else "start", _UNIT)
    if restart:
        _run("systemctl", "try-restart", _BRIDGE_UNITS[0])
    _tell_user_managers("daemon-reload")
    _tell_user_managers("restart" if restart else "start", _PIPEWIRE_UNIT)
    print("v4l2d is running. Try: v4l2dctl list")


def _tell_user_managers(*words: str) -> None:
    """For those who are logged in and run PipeWire. A failure costs nothing that their next login does not mend."""
    for socket in Path("/run/user").glob("*/pipewire-0"):
        with suppress(errors.Error, KeyError, ValueError):
            _run("systemctl", "--user", f"--machine={pwd.getpwuid(int(socket.parent.name)).pw_name}@.host", *words)


def _reload() -> None:
    _run("systemctl", "daemon-reload")
    _run("busctl", "call", names.BUS, names.BUS_PATH, names.BUS, "ReloadConfig")
    if shutil.which("udevadm") and Path("/run/udev/control").exists():
        _run("udevadm", "control", "--reload")


def _run(*command: str) -> None:
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        cause = " ".join(result.stderr.split())
        raise errors.Failed(f"`{' '.join(command)}` failed: {cause} `journalctl -u v4l2d` may say more.")
    print(f"Ran {' '.join(command)}")
