"""Rules, application ids and a camera's own switch, under the installed and sandboxed units."""

import pwd
import subprocess

import v4l2d
from tests.support.bus import running
from tests.support.commands import run
from tests.support.waiting import until

from .machine import journal
from .test_access import CAPTURE, as_user

APP = "org.example.Chat"


def as_the_app(number, *command):
    """As a desktop starts it, in a scope of its own."""
    return "systemd-run", "--quiet", "--scope", f"--unit=app-gnome-{APP}-{number}", *as_user("member"), *command


def members_ctl(*words):
    return run(*as_user("member"), "v4l2dctl", *words, check=False)


def test_an_ordinary_users_rule_finds_their_application_and_a_cameras_switch_closes_it(hardware):
    device, uid = hardware.plug(), pwd.getpwnam("member").pw_uid
    device.set_sharing("on")
    file = v4l2d.device(device.id).shared_path
    recorder = ("v4l2dctl", "capture", "--size", "320x240", "-o", "/dev/null")
    try:
        with (
            running(*as_the_app(1, *recorder)) as on_the_bus,
            running(*as_the_app(2, "cat", file), stdout=subprocess.DEVNULL) as on_the_file,
            running(*as_user("member"), "dd", f"if={file}", "of=/dev/null", "bs=4M"),
        ):
            streams = until(lambda: len(found := v4l2d.active_streams()) == 3 and found, timeout=120)
            assert sorted((each.client_name, each.app_id, each.client_uid, each.via) for each in streams) == [
                ("cat", APP, uid, "file"),
                ("dd", "", uid, "file"),
                ("v4l2dctl", APP, uid, ""),
            ]
            denial = members_ctl("deny", APP)
            assert v4l2d.list_rules() == [v4l2d.Rule(APP, "", "deny", uid)], denial
            assert (on_the_bus.wait(60), on_the_file.wait(60)) == (5, 1)
            assert "Permission denied" in run(*as_the_app(3, "head", "--bytes=9", file), check=False).stderr
            assert journal("--lines", 1, "V4L2D_EVENT=refused")[0]["V4L2D_APP_ID"] == APP

            assert members_ctl("block", device.id).returncode == 5
            device.set_blocked(True)
            assert [(each.client_name, each.state) for each in v4l2d.active_streams()] == [("dd", "blocked")]
            assert v4l2d.device(device.id).in_use == "no"
            assert f"unblock {device.id}" in members_ctl(*CAPTURE).stderr
            device.set_blocked(False)
            until(lambda: [each.state for each in v4l2d.active_streams()] == ["running"])
    finally:
        v4l2d.import_settings(f'{{"rules": [{{"program": "{APP}", "rule": "", "uid": {uid}}}]}}')
        device.set_blocked(False)
        device.set_sharing("off")
