"""Each test gets buses of its own. The daemon's log is shown on failure, and must hold no traceback."""

import gc
import os
from contextlib import closing

import pytest
from hypothesis import settings

from tests.libcamera.installation import Installation
from tests.rig import hardware
from tests.rig.control import Rig
from tests.support import commands
from tests.support.bus import CHOSEN_BUS, Logind, Mock, Recorder, private_bus
from tests.support.forkserver import ForkServer
from tests.support.sandbox import Sandbox
from v4l2d.testing.bus import variables_for
from v4l2d.testing.plugin import cameras  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")

_LONGEST = (
    "test_bindings",
    "test_browsers",
    "test_denying_browsers",
    "test_installed",
    "test_libcamera",
    "test_quirky_streams",
    "test_releases",
    "test_state_machine",
    "test_upright_programs",
)
_ON_BOTH_BUSES = ("test_access", "test_bus", "test_client")


def pytest_generate_tests(metafunc):
    """Debian and Ubuntu run dbus-daemon; Fedora and Arch run dbus-broker. TEST_BUS puts every test on one of them."""
    test = metafunc.definition
    is_wanted = test.path.stem in _ON_BOTH_BUSES
    if is_wanted and "bus" in metafunc.fixturenames and not CHOSEN_BUS:
        metafunc.parametrize("bus", ["dbus-daemon", "dbus-broker"], indirect=True)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported now stays, so the garbage collector need not go through it again and again in every worker."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    """The files with the longest tests go first, so that the workers end together."""
    items.sort(key=lambda item: item.path.stem not in _LONGEST)


@pytest.fixture(scope="session")
def fork_server():
    with closing(ForkServer()) as server:
        yield server


@pytest.fixture
def bus(request, monkeypatch, tmp_path):
    """One private bus plays both the session bus and the system bus."""
    if not request.node.get_closest_marker("unforked"):
        monkeypatch.setattr(commands, "fork_server", request.getfixturevalue("fork_server"))
    with private_bus(getattr(request, "param", None)) as (process, address):
        for name, value in variables_for(address).items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("PATH", f"{commands.BIN}:{os.environ['PATH']}")
        monkeypatch.chdir(tmp_path)
        yield process


def _rig(directory, kind):
    rig = Rig(directory, kind, commands.fork_server)
    rig.start()
    yield rig
    rig.kill()
    print(rig.log)
    assert "Traceback" not in rig.log


@pytest.fixture
def rig(bus, tmp_path):
    yield from _rig(tmp_path, "session")


@pytest.fixture
def system_rig(bus, tmp_path, monkeypatch):
    monkeypatch.setenv("V4L2D_BUS", "system")
    yield from _rig(tmp_path, "system")


@pytest.fixture
def demo(rig):
    return rig.plug(hardware.DEMO)


@pytest.fixture
def sandbox(bus):
    if os.geteuid():
        pytest.skip("camera files need a mount, and so root")
    with closing(Sandbox()) as private:
        yield private


@pytest.fixture
def libcamera(bus, tmp_path, monkeypatch):
    """It takes effect when the daemon next starts."""
    if os.geteuid():
        pytest.skip("only root can unpack the Debian root that has libcamera")
    installation = Installation(tmp_path)
    monkeypatch.setenv("V4L2D_LIBCAMERA_PYTHON", str(installation.python))
    return installation


@pytest.fixture
def recorder(rig):
    recorder = Recorder()
    with recorder.connection:
        yield recorder


@pytest.fixture
def logind(bus):
    with Logind().playing("logind") as mock:
        yield mock


@pytest.fixture
def polkit(bus):
    with Mock("org.freedesktop.PolicyKit1", "/org/freedesktop/PolicyKit1/Authority").playing("polkitd") as mock:
        yield mock
