"""Loopback devices, with no module or a stand-in for it. tests/kernel/test_loopback.py has the real one."""

import json
import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig.hardware import DEMO, profile
from tests.support.bus import has_owner, running
from tests.support.commands import CHECKOUT, ctl
from tests.support.waiting import until
from v4l2d.bridges.loopback.camera import choose_mode
from v4l2d.bridges.loopback.control import BUFFERS
from v4l2d.client.modes import offered_modes
from v4l2d.common import names, usual

WEBCAM = {
    "name": "A camera with a very long name",
    "functions": [{"formats": [{"fourcc": "YUYV", "sizes": {"64x48": [30]}}]}],
}
BLACK = b"\x10\x80" * 64 * 48


class Module:
    """The reader's side of tests/support/loopback_module.py."""

    def __init__(self, stack):
        self._stack = stack
        self._server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._server.settimeout(30)
        Path("port").write_text(str(self._server.getsockname()[1]))

    def start(self, *options):
        command = (sys.executable, "-m", "tests.support.loopback_module", Path.cwd(), *options)
        return self._stack.enter_context(running(*command, cwd=CHECKOUT))

    def accept(self):
        self._socket = self._stack.enter_context(self._server.accept()[0])
        self._socket.settimeout(30)
        self._frames = self._stack.enter_context(self._socket.makefile("rb"))

    def set_reading(self, is_reading):
        self._socket.send(bytes([is_reading]), socket.MSG_OOB)

    def sees(self, black, count=3):
        until(lambda: all((self._frames.read(len(BLACK)) == BLACK) == black for _ in range(count)))

    def names(self):
        return sorted(path.read_text().rstrip("\0") for path in Path("sys").glob("*/name"))


@pytest.fixture
def module(rig):
    with ExitStack() as stack:
        yield Module(stack)


@pytest.fixture
def camera(rig):
    remember(device := rig.plug(profile(WEBCAM)), True)
    return device


def path_of(device):
    return v4l2d.device(device.id).loopback_path


def test_the_camera_runs_only_for_a_reader_and_either_switch_gives_black(module, camera):
    bridge = module.start()
    module.accept()
    path = until(lambda: path_of(camera))
    assert module.names() == ["A camera with a very lo (v4l2d)"] and not v4l2d.active_streams()
    assert ctl("share", "--loopback", check=False).returncode and path_of(camera) == path  # There is no camera file.
    module.set_reading(True)
    module.sees(black=False)
    assert [(each.via, each.client_name) for each in v4l2d.active_streams()] == [("loopback", "v4l2d-loopback")]
    for switch in (v4l2d.set_blocked, camera.set_blocked):
        switch(True)
        module.sees(black=True)
        switch(False)
        module.sees(black=False)
    module.set_reading(False)
    module.sees(black=True, count=BUFFERS)
    until(lambda: not v4l2d.active_streams())
    ctl("unshare")
    assert (module.names(), path_of(camera), bridge.wait(30)) == ([], "", 0)


def test_a_reader_outlasts_a_replug_and_the_device_goes_with_the_camera_once_it_has_left(rig, module, camera):
    module.start()
    module.accept()
    module.set_reading(True)
    for _ in range(2):
        module.sees(black=False)
        rig.unplug()
        module.sees(black=True)
        rig.plug(profile(WEBCAM))
    until(lambda: path_of(camera))
    rig.unplug()
    Path("open").touch()
    module.set_reading(False)
    until(lambda: not v4l2d.active_streams())
    assert module.names()
    Path("open").unlink()
    until(lambda: not module.names())


def test_after_a_crash_our_device_is_taken_up_or_removed_and_another_with_its_number_stays(module, camera):
    for _ in range(2):
        bridge = module.start()
        path = Path(until(lambda: path_of(camera)))
        assert len(module.names()) == 1
        bridge.kill()
        until(lambda: not path_of(camera))
    assert module.start("--undo").wait(30) == 0 and not module.names()
    bridge = module.start()
    assert until(lambda: path_of(camera)) == str(path)
    bridge.kill()
    Path("sys", path.name, "name").write_text("Theirs")
    assert module.start("--undo").wait(30) == 0 and module.names() == ["Theirs"]


def setting(device):
    return json.loads(v4l2d.export_settings())["devices"].get(device.id, {}).get("loopback")


def remember(device, value):
    v4l2d.import_settings(json.dumps({"devices": {device.id: {"loopback": value}}}))


def test_without_the_service_one_line_says_what_to_install_and_nothing_changes(demo):
    result = ctl("share", "--loopback", check=False)
    [line] = result.stderr.splitlines()
    assert result.returncode and "apt install v4l2loopback-dkms" in line and "v4l2d install" in line
    device = v4l2d.device(demo.id)
    assert (device.sharing, device.loopback_path, device.sharing_error, setting(demo)) == ("off", "", "", None)


def test_without_the_module_the_bridge_says_how_to_get_it_and_exits(demo):
    remember(demo, True)
    # A /dev of its own, so that it finds no module on any machine.
    script = 'mount -t tmpfs none /dev && exec "$0" -m v4l2d.bridges.loopback'
    with running(
        "unshare", "--map-current-user", "--keep-caps", "--mount", "sh", "-c", script, sys.executable
    ) as bridge:
        assert bridge.wait(60) == 0
    until(lambda: "/dev/v4l2loopback does not open" in v4l2d.device(demo.id).sharing_error)
    assert "apt install v4l2loopback-dkms" in ctl("doctor", check=False).stdout
    assert not has_owner(names.LOOPBACK_SERVICE)


@pytest.mark.parametrize("words", [(), ("--all",), ("--loopback",)])
def test_the_setting_is_remembered_until_unshare(rig, demo, words):
    remember(demo, True)
    rig.restart()
    rig.plug(DEMO)
    assert setting(demo) is True
    ctl("unshare", *words)
    assert setting(demo) is None and not v4l2d.device(demo.id).sharing_error


def test_replace_moves_the_setting(rig, demo):
    new = rig.plug(profile(WEBCAM), place="b")
    v4l2d.import_settings(json.dumps({"devices": {demo.id: {"loopback": True}}}))
    ctl("replace", demo.id, new.id)
    devices = json.loads(v4l2d.export_settings())["devices"]
    assert [device_id for device_id, entry in devices.items() if entry.get("loopback")] == [new.id]


def test_a_file_with_a_wrong_loopback_setting_is_refused(demo):
    with pytest.raises(v4l2d.InvalidArgument, match="true or false"):
        remember(demo, "perhaps")


@given(st.dictionaries(st.sampled_from(usual.SIZES), st.lists(st.sampled_from(usual.RATES), min_size=1), min_size=1))
def test_the_one_mode_is_the_largest_fluent_one_up_to_720p(rates):
    sizes = [{"width": width, "height": height, "rates": each} for (width, height), each in rates.items()]
    mode = choose_mode(offered_modes([{"format": "MJPG", "sizes": sizes}], None))
    assert mode.rate in rates[mode.width, mode.height]
    if good := [w * h for (w, h), each in rates.items() if max(each) >= 24 and w * h <= 1280 * 720]:
        assert mode.width * mode.height == max(good) and mode.rate >= 24
