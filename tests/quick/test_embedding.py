"""The client library inside other people's programs."""

import json
import os
import sys
from pathlib import Path

import pytest

from tests.rig.hardware import DEMO
from tests.support.commands import BIN, run

SHORT_OF_DESCRIPTORS = """
import json, os, resource, v4l2d
camera = v4l2d.device()
def read(**options):
    with camera.capture(**options) as stream:
        return len(stream.read(30).data) > 0
def pipe():
    file, _ = camera.open_pipe()
    with file:
        return file.fileno() > 2
operations = [v4l2d.devices, camera.snapshot, pipe, read, lambda: read(reconnect=True), lambda: read(wait=1)]
for operation in operations:  # So that all the code is loaded.
    operation()
outcomes, most = set(), resource.getrlimit(resource.RLIMIT_NOFILE)[1]
for operation in operations:
    for spare in range(10):
        before = len(os.listdir("/proc/self/fd")) - 1
        resource.setrlimit(resource.RLIMIT_NOFILE, (before + spare, most))
        try:
            outcomes.add(str(bool(operation())))
        except v4l2d.Error as error:
            outcomes.add(type(error).__name__)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
print(json.dumps(sorted(outcomes)))
"""
UNTOUCHED = """
import asyncio, inspect, os, select, signal, socket, sys, threading, warnings
def state():
    modules = asyncio, inspect, os, select, socket, threading
    names = {(m.__name__, k): id(v) for m in modules for k, v in vars(m).items()}
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    return names, handlers, list(warnings.filters), list(sys.meta_path), dict(os.environ), threading.active_count()
before = state()
import v4l2d
with v4l2d.capture() as stream:
    stream.read(30)
assert state() == before
import dbus_next.aio
assert dbus_next.aio.MessageBus.connect and dbus_next.Variant("s", "x").value == "x"
"""


def test_with_few_descriptors_it_works_or_says_so(demo):
    assert json.loads(run(sys.executable, "-c", SHORT_OF_DESCRIPTORS).stdout) == ["LimitExceeded", "True"]


def test_it_changes_nothing_in_its_host(demo):
    assert run(sys.executable, "-c", UNTOUCHED).stderr == ""


@pytest.mark.parametrize("mapping", ["--map-root-user", "--map-user=1234"])
def test_it_works_in_a_user_namespace(system_rig, mapping):
    system_rig.plug(DEMO)
    run("unshare", "--user", mapping, BIN / "v4l2dctl", "capture", "-n", 2, "-s", "320x240", "-o", "two.raw")
    assert Path("two.raw").stat().st_size == 2 * 320 * 240 * 2


def test_it_works_in_a_container_that_has_only_the_bus_socket(system_rig):
    system_rig.plug(DEMO)
    socket = os.environ["DBUS_SYSTEM_BUS_ADDRESS"].partition("path=")[2].partition(",")[0]
    script = (
        "mount -t tmpfs none /run && mkdir /run/dbus && touch /run/dbus/system_bus_socket && "
        f"mount --bind {socket} /run/dbus/system_bus_socket && mount -t tmpfs none /dev/shm && "
        f"env -i {BIN}/v4l2dctl capture -n 2 -s 320x240 -o two.raw"
    )
    run("unshare", "--user", "--map-root-user", "--mount", "--net", "--ipc", "--pid", "--fork", "sh", "-c", script)
    assert Path("two.raw").stat().st_size == 2 * 320 * 240 * 2
