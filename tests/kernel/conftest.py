"""These tests run in the lab, as root, against the installed service. `make test-kernel` starts them."""

import json
import sys
from contextlib import closing
from pathlib import Path

import pytest

import v4l2d
from tests.support.bus import Recorder
from tests.support.commands import run

from .machine import Hardware, journal

assert Path("/dev/virtio-ports/out").exists(), "These tests load drivers and add users: run them in the lab only."


@pytest.fixture(scope="session", autouse=True)
def prepared_machine():
    run("modprobe", "vhci-hcd")
    # The virtual USB controller loses a camera when two of its ports wake at once.
    Path("/sys/module/usbcore/parameters/autosuspend").write_text("-1")
    for name, *options in (["remote"], ["seated"], ["member", "--groups", "video"]):
        run("useradd", name, *options)


@pytest.fixture(autouse=True)
def hardware():
    """Leaves the service as it found it. Its log is shown on failure, and must hold no traceback."""
    cursor = journal("--lines", 1)[0]["__CURSOR"]
    with closing(Hardware()) as attached:
        yield attached
    if v4l2d.is_blocked():
        v4l2d.set_blocked(False)
    state = Path("/var/lib/v4l2d/state.json")
    for device_id in json.loads(state.read_text())["devices"] if state.exists() else ():
        v4l2d.forget(device_id)
    log = "\n".join(str(entry["MESSAGE"]) for entry in journal("--after-cursor", cursor))
    print(log)
    assert "Traceback" not in log


@pytest.fixture
def vivid(hardware):
    return hardware.load_vivid()[0]


@pytest.fixture
def recorder():
    recorder = Recorder()
    with recorder.connection:
        yield recorder


def pytest_runtest_logreport(report):
    """A run is long, so a failure is shown when it happens."""
    if report.failed:
        print(f"\n{report.longreprtext}\n{report.capstdout}", file=sys.__stdout__, flush=True)
