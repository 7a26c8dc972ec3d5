"""A device in the rig's daemon whose camera is driven by a producer in the test."""

import socket
import threading

from tests.support.producers import MODES
from v4l2d.daemon.controls.state import NoControls
from v4l2d.daemon.devices.device import DeviceFacts, PluggedDevice
from v4l2d.daemon.devices.identity import Fingerprint
from v4l2d.daemon.sources.remote.source import RemoteSource, formats_of
from v4l2d.daemon.sources.source import ModeList
from v4l2d.daemon.tasks import spawn


class PaperSource(RemoteSource):
    def __init__(self, store):
        super().__init__(store)
        self.losses, self._modes = [], ModeList(formats_of(MODES))

    def modes(self):
        return self._modes

    def control_driver(self):
        return NoControls(self.title)

    def on_closed(self, link, error):
        super().on_closed(link, error)
        self.losses.append(str(error))


class PaperDevice(PluggedDevice):
    kind = "paper"
    camera_rank = (False,)

    def __init__(self, store):
        super().__init__("paper", DeviceFacts(fingerprint=Fingerprint("paper", "paper", "", ""), product="Paper"))
        self.set_camera(PaperSource(store), "capture0")
        self.attachments = 0


def attach(registry, path):
    """Returns what `attachments` is until the producer has greeted."""

    async def greet():
        await device.camera.attach(connected)
        if device.id not in registry.devices:
            await registry.add(device)
        device.attachments += 1

    device, connected = registry.devices.get("paper") or PaperDevice(registry._store), socket.socket(socket.AF_UNIX)
    connected.connect(path)
    spawn(greet())
    return device.attachments


def attachments(registry):
    return registry.devices["paper"].attachments if "paper" in registry.devices else 0


def losses(registry):
    return registry.devices["paper"].camera.losses


def hang(*_):
    threading.Event().wait()


def is_never_so(*_):
    return False
