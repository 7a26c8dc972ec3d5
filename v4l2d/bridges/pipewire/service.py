"""The bridge's process: it follows the daemon, and gives each shared camera a thread."""

import logging
import os
import signal
import sys
import threading
import time
from dataclasses import replace
from typing import NoReturn

from v4l2d import client, errors
from v4l2d.bridges import exit_when_a_thread_dies
from v4l2d.common import sharing
from v4l2d.common.process import notify_systemd, set_process_name

from . import library, modes
from .camera import CameraThread, NodeListing, SharedCamera
from .duplicates import CameraOrigin

log = logging.getLogger(__name__)

_PASSING = (errors.DaemonUnavailable, errors.Disconnected, errors.Timeout, errors.Failed, errors.LimitExceeded)
_LISTED_PROPERTIES = {"Sharing", "SharedName", "CaptureNode"}
_RESCAN_DELAY = 4.0
_LONGEST_START = 5.0  # READY=1 is sent by then even if the daemon or PipeWire hangs, since the portal waits for it.
# WirePlumber gives a real node 1000 at most. A consumer that took that one by default would lock v4l2d out.
_PRIORITY = 1500
_VIRTUAL_PRIORITY = 1  # Below every real camera, shared or not, so that none loses the default to it.


class PipeWireBridge:
    def __init__(self) -> None:
        self._cameras: dict[str, CameraThread] = {}  # By the device's id.
        self._latest_start = threading.Timer(_LONGEST_START, notify_systemd, ["READY=1"])
        self._latest_start.daemon = True

    def run(self) -> NoReturn:
        self._latest_start.start()
        with client.no_auto_start():  # So that `systemctl stop v4l2d` holds.
            wait = False  # The first attempt returns at once, so that an absent daemon does not delay READY=1.
            while True:
                try:
                    with client.monitor(wait=wait) as monitor:
                        self._follow(monitor)
                except _PASSING as error:
                    log.warning("%s", error)
                self._report_ready()
                for camera in self._cameras.values():
                    camera.update(None)
                wait = True
                time.sleep(0.25)  # A daemon that is stopping still has its name.

    def _follow(self, monitor: client.Monitor) -> NoReturn:
        """It raises once the daemon has gone, since the next one may be on the other bus."""
        while True:
            timeout = None if self._scan() else _RESCAN_DELAY
            self._report_ready()
            while (event := monitor.read(timeout)) and not _matters(event):
                pass
            while monitor.read(0):  # One scan serves a whole burst.
                pass

    def _scan(self) -> bool:
        """False if a camera could not be offered, and should be tried again."""
        devices, is_complete = client.devices(), True
        for key in self._cameras.keys() - {device.id for device in devices}:
            if not self._cameras[key].update(None):
                del self._cameras[key]
        for device in devices:
            try:
                self._update(device)
            except errors.DaemonUnavailable:
                raise
            except Exception as error:  # The other cameras still get their nodes.
                log.warning("%s cannot be offered: %s", device, error, exc_info=not isinstance(error, errors.Error))
                is_complete = False
        return is_complete

    def _update(self, device: client.Device) -> None:
        camera = self._cameras.get(device.id)
        if device.sharing != sharing.OFF and device.admits(os.geteuid()):
            shared = _describe(device)
            if not (camera and camera.update(shared)) and shared:
                self._cameras[device.id] = CameraThread(shared)
        elif camera:
            self._cameras.pop(device.id).close()

    def _report_ready(self) -> None:
        """Tell systemd, once the nodes are listed: Debian 12's portal counts only those that it finds at its start."""
        if self._latest_start.finished.is_set():
            return
        deadline = time.monotonic() + _LONGEST_START
        for camera in self._cameras.values():
            camera.has_settled.wait(max(deadline - time.monotonic(), 0))
        self._latest_start.cancel()
        notify_systemd("READY=1")


def _matters(event: client.Event) -> bool:
    if event.kind == "changed":
        return not _LISTED_PROPERTIES.isdisjoint(event.values)
    return event.kind in ("added", "removed", "formats")


def _describe(device: client.Device) -> SharedCamera | None:
    """None if it has nothing to offer at present."""
    try:
        offered = device.offered_modes()
    except (errors.Disconnected, errors.NotSupported):  # It has just left, or its capture node has.
        return None
    if device.virtual:  # Its own format is its producer's. A new order of the offers would need a new node.
        offered = [replace(mode, rates_by_format={}) for mode in offered]
    if not (offers := modes.offers(offered)):
        log.warning("%s has no format that can be converted, so PipeWire does not get it.", device.name)
        return None
    properties = {
        "media.class": "Video/Source",
        "media.role": "Camera",  # The portal and the browsers list no other.
        "media.type": "Video",
        "node.name": f"v4l2d.{device.id}",
        "node.description": device.shared_name,
        "node.nick": device.shared_name,
        "node.pause-on-idle": "true",
        "priority.session": str(_VIRTUAL_PRIORITY if device.virtual else _PRIORITY),
    }
    paths = tuple(node.path for node in device.nodes if node.path)
    origin = CameraOrigin(device.libcamera_id, paths) if device.libcamera_id else None
    return SharedCamera(device, NodeListing(properties, offers, origin))


def main() -> int:
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    set_process_name("v4l2d-pipewire")
    exit_when_a_thread_dies()
    # PipeWire and the daemon clean up when our sockets close, so no signal needs a handler.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        library.load()
        PipeWireBridge().run()
    except (errors.NotSupported, errors.InvalidArgument) as error:
        print(error, file=sys.stderr)
        return os.EX_CONFIG  # The unit does not restart after this.
