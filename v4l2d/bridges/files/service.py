"""The bridge's process: it keeps its files in step with the daemon, which tells it when to look."""

import json
import logging
import os
import select
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from v4l2d import client, errors
from v4l2d.bridges import exit_when_a_thread_dies, mounter
from v4l2d.bridges.sync import SyncLink
from v4l2d.common import names, sharing
from v4l2d.common.dbus.link import receive_with_descriptors
from v4l2d.common.dbus.messages import CALL, SIGNAL, Message
from v4l2d.common.process import notify_systemd, prepare_for_streams, watchdog_interval
from v4l2d.common.text import printable

from .callers import start_thread
from .filesystem import CameraFileSystem
from .memory import Mounter
from .offers import FileCamera, is_in_place, offers_for
from .output.paths import OutputPaths

log = logging.getLogger(__name__)

# If the daemon is away for this long, the real nodes are opened again. A restart takes less.
_LONGEST_ABSENCE = 10.0
_TIMEOUT = 30.0
_SEE_JOURNAL = "`journalctl -u v4l2d-mounter` says why."


class FileMount:
    """The mounted file system. The mounter keeps it, the links and the closed nodes for as long as `socket` is open."""

    def __init__(self, on_last_close: Callable[[], object]) -> None:
        self._is_wanted = True
        self._process: subprocess.Popen[bytes] | None = None
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        try:
            self._connect()
            self.socket.settimeout(_TIMEOUT)
            text, descriptors = receive_with_descriptors(self.socket, mounter.LARGEST_MESSAGE)
        except OSError as error:
            text, descriptors = f"The mounter cannot be reached: {error}. Run `sudo v4l2d install`.".encode(), []
        if not descriptors:
            self.close()
            raise errors.Failed(text.decode() or f"The mounter has failed. {_SEE_JOURNAL}")
        self._device = descriptors[0]
        self._mounter = Mounter(*descriptors)
        self.files = CameraFileSystem(self._device, self._mounter, on_last_close)
        start_thread(self._serve, "fuse")

    def apply(self, **wanted: Iterable[str]) -> dict[str, str]:
        """`links`, `covered`, `closed` and `changed` are names in /dev. Returns why any of them failed."""
        try:
            self.socket.send(json.dumps({key: list(each) for key, each in wanted.items()}).encode())
            return dict(json.loads(self.socket.recv(mounter.LARGEST_MESSAGE)))
        except (OSError, ValueError):
            # No `errors.Error`: the bridge must exit, since it no longer knows what the mounter has done.
            raise ConnectionError(f"The mounter has failed. {_SEE_JOURNAL}") from None

    def close(self) -> None:
        """Returns once the mounter has undone everything."""
        self._is_wanted = False
        with suppress(OSError), self.socket:
            self.socket.shutdown(socket.SHUT_WR)
            self.socket.recv(1)
        if self._process:
            self._process.wait()

    def _serve(self) -> None:
        self.files.serve()
        if self._is_wanted:
            log.error("The FUSE connection of the camera files has ended.")
            os._exit(1)
        self._mounter.close()
        os.close(self._device)

    def _connect(self) -> None:
        if os.geteuid():
            self.socket.connect(mounter.SOCKET)
            return
        self.socket.close()
        self.socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen([sys.executable, "-m", mounter.__name__], stdin=theirs.fileno())


class FileBridge:
    def __init__(self) -> None:
        self._link = SyncLink(names.BRIDGE_SERVICE)
        self._cameras: dict[str, FileCamera] = {}  # By device id.
        self._outputs = OutputPaths()
        self._has_given_up = False  # On the daemon.
        self._mount: FileMount | None = None
        self._stays_mounted = False  # With no camera too, so that the next one does not wait for the mounter's start.
        self._closed: set[str] = set()
        self._announced: set[tuple[str, str]] = set()  # The real node and the file of each camera that has its file.
        self._give_up_at: float | None = None
        self._wakeup = os.eventfd(0, os.EFD_CLOEXEC)  # Written when an unplugged camera's last opener has closed it.

    def run(self) -> None:
        """It raises when the bus or the mounter goes away."""
        while True:
            mounter = [self._mount.socket.fileno()] if self._mount else []
            timeout = None if self._give_up_at is None else max(self._give_up_at - time.monotonic(), 0)
            ready = select.select([self._link.fileno(), self._wakeup, *mounter], [], [], timeout)[0]
            if mounter and mounter[0] in ready:
                raise errors.Failed("The mounter has ended.")
            if self._link.fileno() in ready:
                for message in self._link.receive():
                    self._on_message(message)
            if self._wakeup in ready:
                os.eventfd_read(self._wakeup)
                self._apply()
            if not ready:
                self._give_up_at, self._stays_mounted, self._has_given_up = None, False, True
                self._update([])

    def _on_message(self, message: Message) -> None:
        if message.kind == SIGNAL and message.member == "NameOwnerChanged" and not message.destination:
            self._give_up_at = None if message.values()[2] else time.monotonic() + _LONGEST_ABSENCE
        elif message.kind == CALL:
            self._link.answer(message, self._sync)

    def _sync(self, devices: list[client.Device]) -> list[dict[str, str]]:
        """Returns what went wrong, and the paths of the output files."""
        self._stays_mounted, self._has_given_up = client.default_sharing() != sharing.OFF, False
        self._keep_outputs_of(devices)
        problems = self._update(devices)
        return [problems, self._outputs.by_device if self._mount else {}]

    def _keep_outputs_of(self, devices: list[client.Device]) -> None:
        removed = self._outputs.cameras.keys() - {device.id for device in devices}
        self._outputs.update(devices)
        if self._mount:
            self._mount.files.virtual_cameras = self._outputs.by_name
            self._mount.files.outputs.reports_last_close = self._has_given_up
            for opener in (opener for each in removed for opener in self._mount.files.outputs.openers_of(each)):
                opener.close()

    def _with_open_output(self) -> list[client.Device]:
        if not self._mount:
            return []
        files = self._mount.files.outputs
        files.reports_last_close = True
        return [camera.device for device_id, camera in self._outputs.cameras.items() if files.openers_of(device_id)]

    def _update(self, devices: list[client.Device]) -> dict[str, str]:
        """Returns what went wrong, by device id."""
        present, problems = {device.id: device for device in devices}, {}
        for device_id, camera in list(self._cameras.items()):
            camera.is_present = device_id in present and present[device_id].can_capture
            if device_id in present and _has_moved(camera.device, present[device_id]):
                self._withdraw(device_id)
        for device in (device for device in devices if device.shared_path and device.can_capture):
            try:
                offers = offers_for(device)
            except errors.Disconnected:
                continue
            except Exception as error:  # The other cameras still get their files.
                problems[device.id] = printable(f"Its modes cannot be listed: {error}")
                log.warning("%s: %s", device.id, problems[device.id], exc_info=not isinstance(error, errors.Error))
                continue
            if offers:
                camera = self._cameras.setdefault(device.id, FileCamera(device, offers))
                camera.device, camera.offers = device, offers
            else:
                problems[device.id] = "It has no format that v4l2d can convert, so there is no camera file."
        return problems | self._apply()

    def _withdraw(self, device_id: str) -> None:
        camera = self._cameras.pop(device_id)
        if self._mount:
            self._mount.files.withdraw(camera)

    def _apply(self) -> dict[str, str]:
        """The file of an absent camera stays while it is open, since a browser ends its capture when the file goes."""
        for device_id, camera in list(self._cameras.items()):
            if not (camera.is_present or camera.openers):
                self._withdraw(device_id)
        if self._has_given_up:  # A producer waits for the daemon for as long as it keeps its file open.
            self._keep_outputs_of(self._with_open_output())
        if not (self._cameras or self._outputs.cameras or self._stays_mounted):
            if self._mount:
                self._arrange(self._mount)
                self._mount.close()
            self._mount = None
            return {}
        try:
            self._mount = self._mount or FileMount(lambda: os.eventfd_write(self._wakeup, 1))
        except errors.Failed as error:
            return dict.fromkeys([*self._cameras, *self._outputs.cameras], str(error))
        return self._arrange(self._mount)

    def _arrange(self, mount: FileMount) -> dict[str, str]:
        """The files come first, since that is quick, and since a camera that gets none must keep its real nodes."""
        # A camera that is present comes last, as it may have the path of an absent one.
        cameras = sorted(self._cameras.values(), key=lambda camera: camera.is_present)
        files = {camera.file_name: camera for camera in cameras}
        covered = {name for name, camera in files.items() if camera.is_present and is_in_place(camera.device)}
        links = {name for name, camera in files.items() if not is_in_place(camera.device)} | self._outputs.links.keys()
        mount.files.cameras, mount.files.virtual_cameras = files, self._outputs.by_name
        closed = {name: camera for camera in cameras for name in _nodes_to_close(camera)}
        failures = mount.apply(links=links, covered=covered, closed=self._closed & closed.keys())
        failed = {files[name]: cause for name, cause in failures.items() if name in files}
        problems = {camera.device.id: _explain(camera, cause) for camera, cause in failed.items()}

        self._closed = {name for name, camera in closed.items() if camera not in failed}
        working = (camera for camera in cameras if camera.is_present and camera not in failed)
        announced = {(name, each.file_name) for each in working for name in _in_dev([each.device.capture_node])}
        changed, self._announced = {name for name, _ in announced ^ self._announced}, announced
        failures = mount.apply(links=links, covered=covered - failures.keys(), closed=self._closed, changed=changed)
        for name in self._closed & failures.keys():
            problem = f"/dev/{name} is still open to other programs: {failures[name]}."
            problems.setdefault(closed[name].device.id, problem)
        return problems


def _has_moved(old: client.Device, new: client.Device) -> bool:
    """A program keeps a camera that is shared in place, though a replug may give it another path."""
    return old.shared_path != new.shared_path and not (is_in_place(old) and is_in_place(new))


def _explain(camera: FileCamera, cause: str) -> str:
    if is_in_place(camera.device):
        way_out = "That needs Linux 5.12, and a policy that allows the mount. `share --exclusive` needs neither."
        return f"Nothing can be mounted over {camera.device.shared_path}: {cause}. {way_out}"
    return f"{camera.device.shared_path} cannot be made: {cause}. Unshare, and share again."


def _nodes_to_close(camera: FileCamera) -> list[str]:
    return _in_dev(camera.device.nodes) if camera.is_present and camera.device.sharing in sharing.CLOSING_MODES else []


def _in_dev(nodes: Iterable[client.Node | None]) -> list[str]:
    paths = (node.path.rpartition("/") for node in nodes if node)
    return [name for directory, _, name in paths if directory == "/dev"]


def _feed_watchdog() -> None:
    """A program cannot be killed while a stopped bridge holds its call, so systemd kills such a bridge."""
    while interval := watchdog_interval():
        notify_systemd("WATCHDOG=1")
        time.sleep(interval)


def main() -> int:
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    prepare_for_streams()
    exit_when_a_thread_dies()
    try:
        if watchdog_interval():
            start_thread(_feed_watchdog, "watchdog")
        FileBridge().run()
    except KeyboardInterrupt:
        return 0
    except (errors.Error, OSError) as error:
        log.error("%s", printable(str(error)))
    return 1
