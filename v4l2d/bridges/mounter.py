"""The part of the bridge that needs root: the FUSE mount, the links in /dev, and closing real nodes.

It serves one connection, and undoes everything when that ends. It first sends the descriptor of /dev/fuse, or the
reason why there is none. Each request is the whole wanted state, and the answer maps what failed to its cause.
"""

import ctypes
import grp
import json
import os
import re
import signal
import socket
import stat
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from v4l2d.common.sharing import MOUNT_POINT, NUMBER_LIMIT, mounted_path

SOCKET = "/run/v4l2d-mounter.socket"
LARGEST_MESSAGE = 1 << 16

_DEV = Path("/dev")
_CLOSED = Path("/run/v4l2d-closed")  # 72-v4l2d-exclusive.rules looks for a node's name in here.
_SYSFS = (Path("/sys/class/video4linux"), Path("/sys/bus/media/devices"))
_LINK_NAMES = frozenset(f"video{number}" for number in range(NUMBER_LIMIT))
_NOSUID_NODEV_NOEXEC, _DETACH_NOFOLLOW = 2 | 4 | 8, 2 | 8
_LISTENING_DESCRIPTOR = 3

_libc = ctypes.CDLL(None, use_errno=True)


def serve(bridge: socket.socket) -> None:
    try:
        device = _mount()
    except OSError as error:
        bridge.send(f"FUSE cannot be mounted ({error.strerror}). Run `sudo modprobe fuse`, and share again.".encode())
        return
    socket.send_fds(bridge, [b"mounted"], [device])
    os.close(device)  # So that calls on the files fail as soon as the bridge is gone.
    while request := bridge.recv(LARGEST_MESSAGE):
        wanted = json.loads(request)
        bridge.send(json.dumps(_apply(set(wanted["links"]) & _LINK_NAMES, set(wanted["closed"]))).encode())


def undo() -> None:
    """It also checks each node's group: a killed mounter may have removed a marker without running udev's rules."""
    _apply(set(), set())
    for name in filter(_is_closed, (device.name for directory in _SYSFS for device in directory.glob("*"))):
        with suppress(Exception):  # One node's failure must not keep the others closed, or the mount in place.
            _reopen(name)
    while _libc.umount2(MOUNT_POINT.encode(), _DETACH_NOFOLLOW) == 0:
        pass
    for directory in (Path(MOUNT_POINT), _CLOSED):
        with suppress(OSError):
            directory.rmdir()


def _mount() -> int:
    device = os.open("/dev/fuse", os.O_RDWR)
    Path(MOUNT_POINT).mkdir(exist_ok=True)
    options = f"fd={device},rootmode=40000,user_id=0,group_id=0,allow_other"
    if _libc.mount(
        b"v4l2d", MOUNT_POINT.encode(), b"fuse.v4l2d", ctypes.c_ulong(_NOSUID_NODEV_NOEXEC), options.encode()
    ):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return device


def _apply(links: set[str], closed: set[str]) -> dict[str, str]:
    linked, marked = set(filter(_is_linked, _LINK_NAMES)), {marker.name for marker in _CLOSED.glob("*")}
    steps: tuple[tuple[Callable[[str], None], set[str]], ...] = (
        (_reopen, marked - closed),
        (_close, closed),
        (_unlink, linked - links),
        (_link, links - linked),
    )
    failures = {}
    for step, names in steps:
        for name in sorted(names):
            try:
                step(name)
            except Exception as error:  # The other names still get their turn.
                failures[name] = getattr(error, "strerror", None) or str(error)
    return failures


def _is_linked(name: str) -> bool:
    with suppress(OSError):
        return str((_DEV / name).readlink()) == mounted_path(name)
    return False


def _link(name: str) -> None:
    (_DEV / name).symlink_to(mounted_path(name))


def _unlink(name: str) -> None:
    (_DEV / name).unlink()
    if device := _in_sysfs(name):  # The kernel took the number meanwhile, and could not make its node.
        major, minor = map(int, (device / "dev").read_text().split(":"))
        os.mknod(_DEV / name, stat.S_IFCHR | 0o600, os.makedev(major, minor))
        Path(f"/run/v4l2d-made-{name}").touch()  # For 72-v4l2d-exclusive.rules, which removes the node.
        _run_udev_rules(device)


def _is_closed(name: str) -> bool:
    with suppress(OSError, KeyError):
        return (_DEV / name).lstat().st_gid == grp.getgrnam("v4l2d").gr_gid
    return False


def _close(name: str) -> None:
    if device := _in_sysfs(name):
        _CLOSED.mkdir(exist_ok=True)
        (_CLOSED / name).touch()
        if not _is_closed(name):
            _run_udev_rules(device)
        with suppress(OSError):  # The seat's user keeps an ACL that udev does not take back.
            os.removexattr(_DEV / name, "system.posix_acl_access", follow_symlinks=False)
        if not _is_closed(name):
            raise OSError("udev does not apply 72-v4l2d-exclusive.rules")


def _reopen(name: str) -> None:
    (_CLOSED / name).unlink(missing_ok=True)
    if device := _in_sysfs(name):
        _run_udev_rules(device)


def _in_sysfs(name: str) -> Path | None:
    devices = (directory / name for directory in _SYSFS if re.fullmatch(r"[a-z4-]+\d+", name))
    return next((device for device in devices if device.exists()), None)


def _run_udev_rules(device: Path) -> None:
    """udev gives a node its default group only at an `add` event."""
    subprocess.run(["udevadm", "trigger", "--action=add", "--settle", device], check=True, timeout=10)


def main() -> None:
    """systemd passes a listening socket. A bridge that runs as root passes a connected one, as standard input."""
    os.umask(0o022)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    undo()
    if sys.argv[1:] != ["undo"]:
        is_activated = "LISTEN_FDS" in os.environ
        bridge = socket.socket(fileno=_LISTENING_DESCRIPTOR).accept()[0] if is_activated else socket.socket(fileno=0)
        with bridge:  # The bridge waits for this socket to close, so it closes after `undo`.
            try:
                with suppress(ConnectionError, KeyboardInterrupt):
                    serve(bridge)
            finally:
                undo()


if __name__ == "__main__":
    main()
