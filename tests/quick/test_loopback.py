"""Loopback devices, as far as they go without the module. tests/kernel/test_loopback.py has the rest."""

import json
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig.hardware import DEMO
from tests.support.bus import running
from tests.support.commands import ctl, run
from tests.support.waiting import until
from v4l2d.bridges.loopback.camera import choose_mode
from v4l2d.client.modes import offered_modes
from v4l2d.common import names, usual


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
    assert names.LOOPBACK_SERVICE not in run("busctl", "--user", "list").stdout


@pytest.mark.parametrize("words", [(), ("--all",), ("--loopback",)])
def test_the_setting_is_remembered_until_unshare(rig, demo, words):
    remember(demo, True)
    rig.restart()
    rig.plug(DEMO)
    assert setting(demo) is True
    ctl("unshare", *words)
    assert setting(demo) is None and not v4l2d.device(demo.id).sharing_error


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
