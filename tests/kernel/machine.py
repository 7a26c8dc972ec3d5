"""The lab's hardware, and the tools that give a second opinion on it."""

import json
import subprocess
import sys
from pathlib import Path

import v4l2d
from tests.support.commands import CHECKOUT, run
from tests.support.waiting import until

TV, HDMI = 1, 3
SMALL = {"width": 320, "height": 240, "fps": 15}  # What the emulated CPUs keep up with.


def journal(*options):
    lines = run("journalctl", "--unit", "v4l2d", "--output", "json", *options).stdout.splitlines()
    return [json.loads(line) for line in lines]


def service(name, unit="v4l2d"):
    return run("systemctl", "show", unit, "--value", "--property", name).stdout.strip()


def daemon_pid():
    return int(service("MainPID"))


def v4l2_ctl(device, *options):
    node = getattr(device, "capture_node", device)
    return run("v4l2-ctl", "--device", node.path, *options).stdout


def ids():
    return {device.id for device in v4l2d.devices()}


class Hardware:
    def __init__(self):
        self._webcams = {}

    def load_vivid(self, *parameters, count=1):
        run("modprobe", "vivid", f"n_devs={count}", *parameters)
        return until(lambda: len(found := [d for d in v4l2d.devices() if d.driver == "vivid"]) == count and found)

    def attach(self, port, *options):
        command = [sys.executable, "-S", CHECKOUT / "tests/lab/usbcam.py", "--port", port, *options]
        self._webcams[port] = subprocess.Popen([str(word) for word in command])

    def plug(self, port=0, *options):
        known = ids()
        self.attach(port, *options)
        return v4l2d.device(until(lambda: ids() - known).pop())

    def unplug(self, port=0):
        count, webcam = len(ids()), self._webcams.pop(port)
        webcam.kill()
        webcam.wait()
        until(lambda: len(ids()) < count and not Path(f"/sys/bus/usb/devices/1-{port + 1}").exists())

    def close(self):
        for port in list(self._webcams):
            self.unplug(port)
        until(lambda: run("modprobe", "--remove", "vivid", check=False).returncode == 0)
        until(lambda: not ids())
