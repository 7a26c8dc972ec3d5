"""The bridge's process: it keeps a loopback device for each camera that the daemon names."""

import argparse
import logging
import math
import os
import pwd
import select
import signal
import sys
import time
from functools import partial

from v4l2d import client, errors
from v4l2d.bridges import exit_when_a_thread_dies
from v4l2d.bridges.sync import SyncLink
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL
from v4l2d.common.process import prepare_for_streams, set_process_name
from v4l2d.common.text import printable

from .camera import LoopbackCamera, choose_mode
from .control import LoopbackControl, device_path

log = logging.getLogger(__name__)

_REMOVAL_RETRY = 1.0  # The module refuses to remove a device while a program has it open.


class LoopbackBridge:
    def __init__(self, control: LoopbackControl) -> None:
        self._control = control
        self._link = SyncLink(names.LOOPBACK_SERVICE)
        self._cameras: dict[str, LoopbackCamera] = {}  # By device id.
        self._remove_at = math.inf
        self._is_needed = True

    def run(self) -> None:
        """It returns after a `Sync` that leaves no device. The unit's next start tries again to load the module."""
        try:
            while self._is_needed:
                self._step()
        finally:
            for camera in self._cameras.values():
                camera.close()

    def _step(self) -> None:
        waiter = select.poll()
        waiter.register(self._link, select.POLLIN)
        for camera in self._cameras.values():
            camera.register(waiter)
        until = min([self._remove_at, *(camera.feed.deadline for camera in self._cameras.values() if camera.feed)])
        timeout = None if until == math.inf else max(until - time.monotonic(), 0) * 1000
        ready = {descriptor for descriptor, _ in waiter.poll(timeout)}
        for device_id, camera in list(self._cameras.items()):
            camera.dispatch(ready)
            if not (camera.is_present or camera.feed):  # An unplugged camera stays, black, until its reader leaves.
                self._withdraw(device_id)
        if self._link.fileno() in ready:
            for call in (message for message in self._link.receive() if message.kind == CALL):
                self._link.answer(call, partial(self._update, *call.values()))
        if time.monotonic() >= self._remove_at:
            self._remove_unused()

    def _update(self, wanted: list[str], devices: list[client.Device]) -> tuple[dict[str, str], dict[str, str]]:
        present, problems = {device.id: device for device in devices if device.can_capture}, {}
        for device_id, camera in list(self._cameras.items()):
            camera.is_present = device_id in present
            if not (device_id in wanted if camera.is_present else camera.feed):
                self._withdraw(device_id)
        for device in (present[device_id] for device_id in wanted if device_id in present):
            try:
                self._offer(device)
            except (errors.Error, OSError) as error:  # The other cameras still get their devices.
                cause = f"Its loopback device fails: {error}." if isinstance(error, OSError) else str(error)
                problems[device.id] = printable(cause)
        self._remove_unused()
        if not self._control.ours():
            self._is_needed = False
            signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd sends it when the name goes, before our answer.
            self._link.release_name()
        return problems, {device_id: device_path(camera.number) for device_id, camera in self._cameras.items()}

    def _offer(self, device: client.Device) -> None:
        if camera := self._cameras.get(device.id):
            camera.device = device
            return
        mode = choose_mode(device.offered_modes())
        numbers = {device_id: number for number, device_id in self._control.ours().items()}
        number = numbers.get(device.id) or self._control.add(device.id, device.name)
        self._cameras[device.id] = LoopbackCamera(number, device, mode)
        log.info("%s has the loopback device %s.", printable(device.name), device_path(number))

    def _withdraw(self, device_id: str) -> None:
        self._cameras.pop(device_id).close()
        self._remove_at = 0

    def _remove_unused(self) -> None:
        unused = self._control.ours().keys() - {camera.number for camera in self._cameras.values()}
        still_open = [number for number in unused if not self._control.remove(number)]
        self._remove_at = time.monotonic() + _REMOVAL_RETRY if still_open else math.inf


def _become(name: str) -> None:
    user = pwd.getpwnam(name)
    os.initgroups(name, user.pw_gid)
    os.setgid(user.pw_gid)
    os.setuid(user.pw_uid)


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--user", help="become this user once the module's control node is open")
    parser.add_argument("--undo", action="store_true", help="only remove the devices that an earlier run has left")
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    set_process_name("v4l2d-loopback")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    prepare_for_streams()
    exit_when_a_thread_dies()
    control = LoopbackControl()
    if options.user:
        _become(options.user)
    try:
        if not options.undo:
            LoopbackBridge(control).run()
        else:
            for number in control.ours():
                if not control.remove(number):
                    log.warning("%s stays for now, since a program has it open.", device_path(number))
    except (errors.Error, OSError) as error:
        log.error("%s", printable(str(error)))
        return 1
    return 0
