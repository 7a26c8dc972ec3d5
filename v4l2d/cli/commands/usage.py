"""The commands about who uses a camera: `who` and `close`."""

import os
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from v4l2d import client, errors
from v4l2d.cli import pipewire
from v4l2d.cli.output import print_json, say, table, user_name
from v4l2d.cli.selection import named_device
from v4l2d.client.connection import connect
from v4l2d.common import names, sharing
from v4l2d.common.process import LIBCAMERA_HELPER, name_and_start_time
from v4l2d.common.text import from_device, listed, mode_text
from v4l2d.kernel.locks import lock_holder

_ROUTES = {
    sharing.VIA_FILE: ", by camera file",
    sharing.VIA_PIPEWIRE: ", for PipeWire",
    sharing.VIA_LOOPBACK: ", by loopback device",
}


@dataclass
class User:
    """A process that uses a device: through a stream, or by having a node open itself."""

    id: str
    name: str
    process: str = ""
    pid: int | None = None  # None if it is hidden from us.
    uid: int | None = None
    stream: int | None = None
    path: str = ""
    state: str = ""
    format: dict[str, Any] = field(default_factory=dict)
    frames: int | None = None
    dropped: int | None = None
    measured_fps: float | None = None
    mode: dict[str, Any] = field(default_factory=dict)  # The camera's mode, which may differ from the stream's format.
    via: str = ""
    app_id: str = ""
    consumers: list[str] = field(default_factory=list)  # The programs behind a bridge, as far as we can see them.


def direct_users(devices: list[client.Device]) -> list[User]:
    """The processes that have a node open. The daemon may not read /proc/PID/fd, so this command does."""
    plain = [device for device in devices if device.kind != "libcamera"]
    nodes = [(device, node) for device in plain for node in device.nodes if node.kind != "media"]
    owners = {path: device for device, node in nodes for path in (node.path, node.real_path)}
    with connect() as connection:
        [daemon] = connection.ask_bus("GetConnectionUnixProcessID", "s", names.SERVICE)
    found = [user for device in devices if device not in plain for user in _lock_holders(device)]
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for path in sorted(_open_files(process) & owners.keys()) if int(process.name) != daemon else ():
                name, uid = from_device((process / "comm").read_bytes()), process.stat().st_uid
                found.append(User(owners[path].id, owners[path].name, name, int(process.name), uid, path=path))
    seen = {user.id for user in found}
    return found + [User(each.id, each.name) for each in devices if each.in_use == "other" and each.id not in seen]


def _lock_holders(device: client.Device) -> list[User]:
    """Every program on libcamera keeps all nodes open, so only the lock tells which of them has the camera."""
    for path in (node.path for node in device.nodes if node.kind == "media"):
        if (pid := lock_holder(path)) is not None:
            with suppress(OSError):
                name, uid = name_and_start_time(pid)[0], Path(f"/proc/{pid}").stat().st_uid
                uses = (each.in_use for each in client.devices() if each.libcamera_id)
                is_ours = name == LIBCAMERA_HELPER and "daemon" in uses
                return [] if is_ours else [User(device.id, device.name, name, pid, uid, path=path)]
            return [] if device.in_use == "daemon" else [User(device.id, device.name)]
    return []


def _open_files(process: Path) -> set[str]:
    paths = set()
    for entry in os.scandir(process / "fd"):
        with suppress(OSError):
            paths.add(os.readlink(entry))  # noqa: PTH115
    return paths


def _consumers(stream: client.StreamInfo, devices: list[client.Device]) -> list[str]:
    if stream.via == sharing.VIA_PIPEWIRE and stream.client_uid == os.getuid():
        return pipewire.consumers(stream.device_id)
    found = set()
    if stream.via == sharing.VIA_LOOPBACK:
        paths = {device.loopback_path for device in devices if device.id == stream.device_id}
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if int(process.name) != stream.client_pid and _open_files(process) & paths:
                    found.add(from_device((process / "comm").read_bytes()))
    return sorted(found)


def _number(stream: client.StreamInfo) -> int:
    return int(stream.object_path.rpartition("/")[2])


def who(options: Namespace) -> None:
    only = named_device(options)
    devices = [only] if only else client.devices()
    known = {device.id: device.name for device in devices}
    nodes = [(device, node) for device in devices for node in device.nodes if node.can_capture]
    streams = {_number(each): each for each in client.active_streams() if only is None or each.device_id in known}
    users = [
        User(
            id=stream.camera_id,
            name=known.get(stream.device_id, ""),
            process=stream.client_name,
            pid=stream.client_pid,
            uid=stream.client_uid,
            stream=number,
            state=stream.state,
            format=asdict(stream.format),
            frames=stream.frames,
            dropped=stream.dropped,
            measured_fps=stream.measured_fps,
            mode=next((node.mode for _, node in nodes if stream.is_from(node)), {}),
            via=stream.via,
            app_id=stream.app_id,
            consumers=_consumers(stream, devices),
        )
        for number, stream in streams.items()
    ] + direct_users(devices)
    if options.json:
        print_json([asdict(user) for user in users])
        return
    rows = (_row(user, streams.get(user.stream or 0)) for user in users)
    table(rows, ("DEVICE", "PROCESS", "APP ID", "PID", "USER", "STREAM", "USE"))
    for device, node in nodes:
        if node.mode:
            say(f"{device}{'' if node is device.capture_node else f' ({node.name})'} runs in {mode_text(node.mode)}.")
    if not users:
        say(f"Nobody is using {only or 'a camera'}.")
    if client.is_blocked():
        say("The cameras are blocked for v4l2d's clients.")
    for device in devices:
        if device.blocked:
            say(f"{device} is blocked for v4l2d's clients. `v4l2dctl unblock {device.id}` lifts that.")


def _row(user: User, stream: client.StreamInfo | None) -> tuple[object, ...]:
    if stream:
        use = f"{stream.describe()}, {user.state}, {user.frames} frames, {user.dropped} dropped"
        use += _ROUTES.get(user.via, "") + (f" ({listed(user.consumers)})" if user.consumers else "")
    else:
        use = f"has {user.path} open itself" if user.path else "has it open itself; `sudo v4l2dctl who` names it"
    return (
        user.name or f"{user.id} (unplugged)".lstrip(),
        user.process or "?",
        user.app_id,
        user.pid or "",
        user_name(user.uid),
        user.stream or "",
        use,
    )


def close(options: Namespace) -> None:
    streams = {str(_number(stream)): stream for stream in client.active_streams()}
    if not options.words or options.words[0] not in streams:
        raise errors.InvalidArgument(f"Give the number of a stream. The streams are: {listed(streams)}.")
    streams[options.words[0]].close()
