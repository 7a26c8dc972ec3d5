"""The part of the bridge that needs root: the FUSE mount, the links in /dev, and covering and closing real nodes.

It serves one connection, and undoes everything when that ends. It first sends the descriptors of /dev/fuse, of the
socket for `backing` and of the lifeline, or else the reason why there are none. Each request is the whole wanted
state, and the answer maps what failed to its cause.

A covered node has a symbolic link to its camera file mounted over it, and stays in reach through a hard link. The
kernel drops the mount at an unplug, and takes all permissions from the hard link.
"""

import ctypes
import grp
import json
import os
import re
import signal
import socket
import stat
import struct
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from v4l2d.common.sharing import (
    COVERABLE,
    MOUNT_POINT,
    NUMBER_LIMIT,
    OUTPUT_NUMBERS,
    REAL_NODES,
    is_video_node,
    mounted_path,
)

from . import backing

SOCKET = "/run/v4l2d-mounter.socket"
LARGEST_MESSAGE = 1 << 16

_DEV, _REAL = Path("/dev"), Path(REAL_NODES)
_COVERABLE = Path("/run/v4l2d", COVERABLE)  # Only the daemon can write here.
_CLOSED = Path("/run/v4l2d-closed")  # 72-v4l2d-exclusive.rules looks for a node's name in here.
_SYSFS = (Path("/sys/class/video4linux"), Path("/sys/bus/media/devices"))
_LINK_NAMES = frozenset(f"video{number}" for number in (*range(NUMBER_LIMIT), *OUTPUT_NUMBERS))
_NOSUID_NODEV_NOEXEC, _DETACH_NOFOLLOW, _FORCE_NOFOLLOW = 2 | 4 | 8, 2 | 8, 1 | 8
_OPEN_TREE, _MOVE_MOUNT, _MOUNT_SETATTR = 428, 429, 442  # glibc before 2.36 has no wrappers.
_AT_FDCWD, _AT_EMPTY_PATH, _CLONE_NOFOLLOW, _BOTH_PATHS_EMPTY = -100, 0x1000, 1 | 0x100, 4 | 0x40
# bubblewrap remounts whatever lacks these flags, and fails on a link.
_READ_ONLY_NOSUID_NODEV = struct.pack("4Q", 1 | 2 | 4, 0, 0, 0)
_LISTENING_DESCRIPTOR = 3

_libc = ctypes.CDLL(None, use_errno=True)


def serve(bridge: socket.socket) -> None:
    try:
        device = _mount()
    except OSError as error:
        bridge.send(f"FUSE cannot be mounted ({error.strerror}). Run `sudo modprobe fuse`, and share again.".encode())
        return
    with _served_by(backing.serve) as registrar, _served_by(_abort_when_closed) as lifeline:
        socket.send_fds(bridge, [b"mounted"], [device, registrar.fileno(), lifeline.fileno()])
    os.close(device)  # So that calls on the files fail as soon as the bridge is gone.
    while request := bridge.recv(LARGEST_MESSAGE):
        wanted = json.loads(request)
        nodes = (set(wanted.get(key, ())) for key in ("covered", "closed", "changed"))
        bridge.send(json.dumps(_apply(set(wanted["links"]) & _LINK_NAMES, *nodes)).encode())


def undo() -> None:
    """It also checks each node's group: a killed mounter may have removed a marker without running udev's rules."""
    _apply(set(), set(), set(), set())
    for name in filter(_is_closed, (device.name for directory in _SYSFS for device in directory.glob("*"))):
        with suppress(Exception):  # One node's failure must not keep the others closed, or the mount in place.
            _reopen(name)
    while _libc.umount2(MOUNT_POINT.encode(), _DETACH_NOFOLLOW) == 0:
        pass
    for directory in (Path(MOUNT_POINT), _CLOSED, _REAL):
        with suppress(OSError):
            directory.rmdir()


def _served_by(task: Callable[[socket.socket], None]) -> socket.socket:
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    threading.Thread(target=task, args=[ours], daemon=True).start()
    return theirs


def _abort_when_closed(lifeline: socket.socket) -> None:
    """A killed bridge can have a thread left that waits for one of its own replies. Only an abort ends that."""
    lifeline.recv(1)
    _libc.umount2(MOUNT_POINT.encode(), _FORCE_NOFOLLOW)


def _mount() -> int:
    device = os.open("/dev/fuse", os.O_RDWR)
    Path(MOUNT_POINT).mkdir(exist_ok=True)
    options = f"fd={device},rootmode=40000,user_id=0,group_id=0,allow_other"
    flags = ctypes.c_ulong(_NOSUID_NODEV_NOEXEC)
    _checked(_libc.mount(b"v4l2d", MOUNT_POINT.encode(), b"fuse.v4l2d", flags, options.encode()))
    return device


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _syscall(*arguments: int | bytes) -> int:
    return _checked(_libc.syscall(*(ctypes.c_long(each) if isinstance(each, int) else each for each in arguments)))


def _apply(links: set[str], covered: set[str], closed: set[str], changed: set[str]) -> dict[str, str]:
    linked, marked = set(filter(_is_linked, _LINK_NAMES)), {marker.name for marker in _CLOSED.glob("*")}
    present = {node.name for node in _DEV.glob("video*") if _is_covered(node.name)}
    steps: tuple[tuple[Callable[[str], None], set[str]], ...] = (
        (_uncover, (present | {real.stem for real in _REAL.glob("*")}) - (covered & present)),
        (_unlink, linked - links),
        (_cover, covered - present),
        (_link, links - linked),
        (_reopen, marked - closed - covered),
        (_close, closed),
        (_announce, changed),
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
    return _target(name) == mounted_path(name)


def _is_covered(name: str) -> bool:
    return _target(name) == _cover_target(name)


def _target(name: str) -> str | None:
    with suppress(OSError):
        return str((_DEV / name).readlink())
    return None


def _cover_target(name: str) -> str:
    """Relative, which tells a cover from a link of `_link`."""
    return os.path.relpath(mounted_path(name), _DEV)


def _cover(name: str) -> None:
    """It closes the node too, since the owner of a user namespace could unmount the cover there."""
    if not (is_video_node(f"{_DEV}/{name}") and (_COVERABLE / name).is_symlink()):
        raise OSError("it is no video node of a camera that is shared in place")
    real, link = _REAL / name, _REAL / f"{name}.link"
    with ExitStack() as stack:
        stack.callback(os.close, node := os.open(_DEV / name, os.O_PATH | os.O_NOFOLLOW))
        found, device = os.fstat(node), _in_sysfs(name)
        if not (device and stat.S_ISCHR(found.st_mode) and found.st_rdev == _device_number(device)):
            raise OSError("it is not the kernel's node")
        try:
            _REAL.mkdir(exist_ok=True)
            os.link(_DEV / name, real, follow_symlinks=False)
            link.symlink_to(_cover_target(name))
            stack.callback(os.close, tree := _syscall(_OPEN_TREE, _AT_FDCWD, bytes(link), _CLONE_NOFOLLOW))
            _syscall(_MOUNT_SETATTR, tree, b"", _AT_EMPTY_PATH, _READ_ONLY_NOSUID_NODEV, len(_READ_ONLY_NOSUID_NODEV))
            _syscall(_MOVE_MOUNT, tree, b"", node, b"", _BOTH_PATHS_EMPTY)
            _mark(name)
            os.chown(real, 0, grp.getgrnam("v4l2d").gr_gid, follow_symlinks=False)  # udev can no longer reach it.
            _remove_acl(real)
            real.chmod(0o660)
        except Exception:
            _uncover(name)
            raise


def _uncover(name: str) -> None:
    while _is_covered(name):
        _checked(_libc.umount2(bytes(_DEV / name), _DETACH_NOFOLLOW))
    for leftover in (_REAL / name, _REAL / f"{name}.link"):
        leftover.unlink(missing_ok=True)


def _device_number(device: Path) -> int:
    return os.makedev(*map(int, (device / "dev").read_text().split(":")))


def _link(name: str) -> None:
    (_DEV / name).symlink_to(mounted_path(name))


def _unlink(name: str) -> None:
    (_DEV / name).unlink()
    if device := _in_sysfs(name):  # The kernel took the number meanwhile, and could not make its node.
        os.mknod(_DEV / name, stat.S_IFCHR | 0o600, _device_number(device))
        Path(f"/run/v4l2d-made-{name}").touch()  # For 72-v4l2d-exclusive.rules, which removes the node.
        _run_udev_rules(device)


def _is_closed(name: str) -> bool:
    with suppress(OSError, KeyError):
        return ((_REAL if _is_covered(name) else _DEV) / name).lstat().st_gid == grp.getgrnam("v4l2d").gr_gid
    return False


def _close(name: str) -> None:
    if device := _in_sysfs(name):
        _mark(name)
        if not _is_closed(name):
            _run_udev_rules(device)
        _remove_acl(_DEV / name)
        if not _is_closed(name):
            raise OSError("udev does not apply 72-v4l2d-exclusive.rules")


def _mark(name: str) -> None:
    _CLOSED.mkdir(exist_ok=True)
    (_CLOSED / name).touch()


def _remove_acl(node: Path) -> None:
    """The seat's user has an ACL that udev does not take back."""
    with suppress(OSError):
        os.removexattr(node, "system.posix_acl_access", follow_symlinks=False)


def _announce(name: str) -> None:
    """At a udev event, browsers and WirePlumber list the cameras again. A link or a mount causes none."""
    if device := _in_sysfs(name):
        _run_udev_rules(device, "change")


def _reopen(name: str) -> None:
    (_CLOSED / name).unlink(missing_ok=True)
    if device := _in_sysfs(name):
        _run_udev_rules(device)


def _in_sysfs(name: str) -> Path | None:
    devices = (directory / name for directory in _SYSFS if re.fullmatch(r"[a-z4-]+\d+", name))
    return next((device for device in devices if device.exists()), None)


def _run_udev_rules(device: Path, action: str = "add") -> None:
    """udev gives a node its default group only at an `add` event."""
    subprocess.run(["udevadm", "trigger", f"--action={action}", "--settle", device], check=True, timeout=10)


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
