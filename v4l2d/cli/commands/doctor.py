"""`v4l2dctl doctor`: from the daemon to a first frame, one check after another."""

import os
import shutil
import statistics
import subprocess
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path

from v4l2d import client, errors
from v4l2d.cli.output import GREEN, RED, print_json, say, user_name
from v4l2d.cli.programs import left_out
from v4l2d.cli.selection import named_device
from v4l2d.client.connection import connect
from v4l2d.common import sharing
from v4l2d.common.text import listed
from v4l2d.video import convertible
from v4l2d.video.convert import optional

from .controls import privacy_of
from .usage import direct_users

_UNIT_DIRECTORIES = ("/usr/lib/systemd/system", "/etc/systemd/system")
_FRAME_TIMEOUT = 10.0
_MOST_FRAMES, _MEASURING_NS = 16, 1.5e9
_BLACK = 8  # Of 255, in a picture so small that noise has averaged out.
_TIME_TO_BRIGHTEN = 3.0
_SLOW = 0.75  # Of the rate that the camera agreed to.
_USB_VIDEO_CLASS = "0e"
_SIGNAL_FAULTS = {"no-power", "no-signal", "no-sync"}
_CHECKS: dict[type[errors.Error], str] = {
    errors.NotAuthorized: "permission",
    errors.Busy: "busy",
    errors.NoSignal: "signal",
    errors.NotSupported: "pipeline",
}
_PIPEWIRE_UNIT = "v4l2d-pipewire.service"


@dataclass(frozen=True)
class Finding:
    check: str
    ok: bool
    message: str
    id: str = ""


def doctor(options: Namespace) -> int:
    findings = []
    for finding in _examine(options):
        findings.append(finding)
        if not options.json:
            word, style = (
                ("note", "")
                if finding.check in ("quirk", "programs", "virtual", "libraries")
                else ("ok", GREEN)
                if finding.ok
                else ("PROBLEM", RED)
            )
            say(f"{word:<7}  {finding.message}", style)
    if options.json:
        print_json([asdict(finding) for finding in findings])
    return 0 if all(finding.ok for finding in findings) else 1


def _examine(options: Namespace) -> Iterator[Finding]:
    try:
        is_blocked = client.is_blocked()
    except (errors.DaemonUnavailable, errors.NotAuthorized, errors.Timeout) as error:
        is_refused = isinstance(error, errors.NotAuthorized)
        yield Finding("daemon", False, str(error) if is_refused else _why_no_daemon(error))
        return
    yield Finding("daemon", True, "v4l2d is running.")
    if missing := [name for name in ("libturbojpeg", "libyuv") if not optional.load(name)]:
        way_out = "Install that from your distribution, and restart v4l2d."
        yield Finding("libraries", True, f"Conversions are slower without {listed(missing)}. {way_out}")
    if is_blocked:
        yield Finding("blocked", False, "The cameras are blocked. An administrator can run `v4l2dctl unblock`.")
    only = named_device(options)
    devices = [only] if only else client.devices()
    if not any(device.can_capture for device in devices):
        yield Finding("devices", False, _why_no_camera(devices))
    elif not only and all(device.virtual for device in devices):
        yield Finding("virtual", True, f"All cameras are virtual. {_why_no_camera([])}")
    if not only:
        yield from _unplugged(devices)
    for device in devices:
        if device.virtual:
            yield from _examine_virtual(device, device.virtual, is_blocked)
            continue
        yield from (Finding("node", False, node.error, device.id) for node in device.nodes if node.error)
        if device.problem:
            yield Finding("libcamera", False, device.problem, device.id)
        elif any(map(privacy_of, device.nodes)):
            way_out = f"Open its shutter, or run `v4l2dctl controls {device.id} privacy=off`."
            yield Finding("privacy", False, f"{device} has privacy on, so it shows no picture. {way_out}", device.id)
        elif device.can_capture and not is_blocked:
            yield _try_camera(device)
        yield from _quirks(device)
        yield from (Finding("sharing", *outcome, device.id) for outcome in _check_sharing(device))
        yield from (Finding("programs", True, sentence, device.id) for sentence in left_out(device))
    if any(device.shared_path for device in devices):
        yield Finding("pipewire", *_check_pipewire())


def _examine_virtual(device: client.Device, info: client.VirtualInfo, is_blocked: bool) -> Iterator[Finding]:
    """Its picture and its rate are its producer's choice, and so no fault."""
    if not device.admits(os.geteuid()):
        yield Finding("virtual", True, f"{device} is the private virtual camera of {user_name(info.owner)}.", device.id)
        return
    if not is_blocked:
        yield _try_virtual_camera(device)
    if not info.has_producer:
        way = f"`v4l2dctl feed {device.id} FILE` plays a video or a picture"
        yield Finding("virtual", True, f"Nothing feeds {device}, so it is black. {way}.", device.id)
    yield from _quirks(device)
    if device.sharing_error and _is_own_daemon():  # It is shared unasked, and only the system service has files.
        yield Finding("virtual", True, f"{device} has no camera file. {device.sharing_error}", device.id)
    else:
        yield from (Finding("sharing", *outcome, device.id) for outcome in _check_sharing(device))
        yield from (Finding("programs", True, sentence, device.id) for sentence in left_out(device))


def _is_own_daemon() -> bool:
    with connect() as connection:
        return connection.bus == "session"


def _try_virtual_camera(device: client.Device) -> Finding:
    try:
        with device.capture() as stream:
            stream.read(_FRAME_TIMEOUT)
    except errors.Error as error:
        return Finding(_CHECKS.get(type(error), "frames"), False, str(error), device.id)
    mode = stream.format
    return Finding("frames", True, f"{device} gives {mode.format} at {mode.width}x{mode.height}.", device.id)


def _unplugged(present: list[client.Device]) -> Iterator[Finding]:
    """The cameras that are gone while streams wait for them."""
    waiting: dict[str, list[str]] = {}
    for stream in client.active_streams():
        if stream.device_id not in (device.id for device in present):
            waiting.setdefault(stream.camera_id, []).append(f"{stream.client_name} (pid {stream.client_pid})")
    names = {each.id: each.alias or each.name for each in client.known_devices()} if waiting else {}
    for device_id, programs in waiting.items():
        name, who = names.get(device_id) or device_id or "A camera", listed(dict.fromkeys(programs))
        message = f"{name} is not plugged in, and these wait for it: {who}. Check its cable, and read `journalctl -k`."
        yield Finding("unplugged", False, message, device_id)


def _quirks(device: client.Device) -> Iterator[Finding]:
    """Notes, not problems, since v4l2d works around them. The trial capture may have found more, so fetch again."""
    with suppress(errors.Error):
        device.controls()  # This waits until the daemon has read the controls, which may find quirks.
    with suppress(errors.NotFound):
        for node in client.device(device.id).nodes:
            yield from (Finding("quirk", True, sentence, device.id) for sentence in node.quirks)


def _why_no_daemon(error: errors.Error) -> str:
    if not any(Path(directory, "v4l2d.service").exists() for directory in _UNIT_DIRECTORIES):
        return "v4l2d is not installed as a service. Run `sudo v4l2d install`, or `v4l2d --session` for yourself alone."
    return f"v4l2d is installed but does not answer. Run `sudo systemctl restart v4l2d`. The cause: {error}"


def _why_no_camera(devices: list[client.Device]) -> str:
    if devices:
        return f"No camera is among these: {listed(device.name for device in devices)}. Plug one in."
    if any(Path("/sys/class/video4linux").glob("*")):
        return "The kernel has video nodes that v4l2d has not seen. Run `sudo systemctl restart v4l2d`."
    classes = Path("/sys/bus/usb/devices").glob("*/bInterfaceClass")
    if any(path.read_text().strip() == _USB_VIDEO_CLASS for path in classes):
        return "A USB camera is plugged in, but has no driver. Run `sudo modprobe uvcvideo`, and read `journalctl -k`."
    return "The kernel sees no camera. Check the cable, any privacy switch, and the firmware's settings."


def _try_camera(device: client.Device) -> Finding:
    try:
        with device.capture() as stream:
            rate = _real_rate(stream)
            flaw = _picture_flaw(device, stream.format.format)
    except errors.Timeout:
        message = f"{device} sends no frames. Check its signal, or unplug it and plug it in again."
        return Finding("frames", False, message, device.id)
    except errors.Error as error:
        message = str(error)
        if isinstance(error, errors.Busy) and (users := [user for user in direct_users([device]) if user.pid]):
            holders = listed(dict.fromkeys(f"{user.process} (pid {user.pid})" for user in users))
            message = f"{device} is in use by {holders}. Close that. With `v4l2dctl share`, it can share the camera."
        return Finding(_CHECKS.get(type(error), "frames"), False, message, device.id)
    for entry in client.device(device.id).inputs:
        if entry["index"] == device.input and _SIGNAL_FAULTS.intersection(entry["status"]):
            message = f"{device} has no signal on {entry['name']}. Check the cable, or try `v4l2dctl input`."
            return Finding("signal", False, message, device.id)
    if flaw:
        return Finding("picture", False, flaw, device.id)
    mode = stream.format
    gives = f"{device} gives {mode.format} at {mode.width}x{mode.height}"
    if 0 < rate < _SLOW * mode.fps:
        way_out = "Dim light, a long exposure or a crowded USB bus can do that. Add light, or try another port."
        return Finding("rate", False, f"{gives}, at {rate:.3g} fps, not {mode.fps:.4g}. {way_out}", device.id)
    return Finding("frames", True, f"{gives}{f', at {rate:.3g} fps' if rate else ''}.", device.id)


def _picture_flaw(device: client.Device, fourcc: str) -> str:
    """Of a running camera. Depth and temperatures are no brightness, so they are never black."""
    if fourcc in convertible.DEEP:
        return ""
    try:
        with device.capture(format="gray", width=32, height=24, exact=True) as stream:
            deadline = time.monotonic() + _TIME_TO_BRIGHTEN
            while frame := stream.read(_FRAME_TIMEOUT):
                if max(frame.data) > _BLACK:
                    break
                if time.monotonic() > deadline:
                    return f"{device} gives a black picture. Look for a lens cover or a privacy key, or add light."
    except errors.Timeout:
        return f"{device} sends {fourcc} frames that cannot be decoded. Try another format or size."
    except (errors.NotSupported, errors.LimitExceeded):  # Its frames cannot be converted, or not now.
        pass
    return ""


def _real_rate(stream: client.Stream) -> float:
    """From timestamps and sequence numbers, so that dropped frames do not lower it. 0 if it is not known."""
    stamps: list[tuple[int, int]] = []
    while len(stamps) < _MOST_FRAMES and (frame := stream.read(_FRAME_TIMEOUT)):
        stamps.append((frame.sequence, frame.timestamp_ns))
        if len(stamps) > 1 and stamps[-1][1] - stamps[0][1] > _MEASURING_NS:
            break
    rates = [1e9 * (b[0] - a[0]) / (b[1] - a[1]) for a, b in pairwise(stamps) if b[1] > a[1]]
    return statistics.median(rates) if rates else 0.0


def _check_sharing(device: client.Device) -> Iterator[tuple[bool, str]]:
    if device.sharing != sharing.OFF:
        yield _check_file(device)
    elif device.sharing_error:
        yield False, f"{device} has no loopback device. {device.sharing_error}"
    if device.loopback_path:
        yield True, f"{device} has the loopback device {device.loopback_path}."
    is_privileged = os.geteuid() == 0
    if device.sharing in sharing.CLOSING_MODES and not (is_privileged or device.sharing_error):
        for path in (node.real_path for node in device.nodes if os.access(node.real_path, os.R_OK)):
            yield False, f"{path} is still open to you. Look for a udev rule of yours that sets its mode or group."


def _check_pipewire() -> tuple[bool, str]:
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
        way_out = "Run `sudo systemctl restart v4l2d-bridge`."
        return False, f"{device.shared_path} does not open: {error.strerror}. {way_out}"
    return True, f'{device} is shared as {device.shared_path}, "{device.shared_name}".'
