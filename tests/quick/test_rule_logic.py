"""The pure parts of the rules: which one decides, and which application a process belongs to."""

import asyncio
import os
import subprocess
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.bus import running
from v4l2d.common.dbus.messages import RETURN, Message
from v4l2d.common.dbus.values import Typed
from v4l2d.common.rules import Rule, find_denial
from v4l2d.daemon.bus import programs
from v4l2d.daemon.bus.access import Callers
from v4l2d.daemon.settings import rules, schema

ALICE, BOB = 1000, 1001
RULE = st.builds(
    Rule,
    st.sampled_from(["*", "zoom", "ZOOM", "us.zoom.Zoom", "ffmpeg"]),
    st.sampled_from(["", "cam_a", "cam_b"]),
    st.sampled_from(["allow", "deny"]),
    st.sampled_from([None, ALICE, BOB]),
)
RULES = st.lists(RULE, max_size=10).map(lambda some: rules.merged((), some))


def denial(some, name="zoom", app_id="us.zoom.Zoom"):
    return find_denial(some, ALICE, name, app_id, "cam_a")


@given(RULES, st.randoms())
def test_the_verdict_is_that_of_the_manuals_order_however_the_rules_are_listed(some, random):
    def is_denied_by(uid):
        for named in ({"zoom", "us.zoom.zoom"}, {"*"}):
            for device in ("cam_a", ""):
                own = [each for each in some if (each.uid, each.device) == (uid, device)]
                if verdicts := {each.rule for each in own if each.program.lower() in named}:
                    return "deny" in verdicts
        return False

    assert bool(denial(random.sample(some, len(some)))) == (is_denied_by(None) or is_denied_by(ALICE))


@given(RULES, RULE)
def test_a_denial_never_lets_a_program_in_and_an_allowance_never_keeps_one_out(some, new):
    before, after = bool(denial(some)), bool(denial(rules.merged(some, [new])))
    assert after >= before if new.rule == "deny" else after <= before


@given(RULES)
def test_no_user_lifts_an_administrators_denial_or_binds_another_user(some):
    assert denial(some) or not denial([each for each in some if each.uid is None])
    assert denial(some) == denial([each for each in some if each.uid != BOB])


@given(RULES)
def test_a_program_whose_name_cannot_be_read_gets_no_more_than_any_other(some):
    assert denial(some, "", "") or not any(denial(some, name, "") for name in ("zoom", "ffmpeg", "other"))


@given(RULES, RULE)
def test_rules_are_stored_whole_and_one_can_be_removed(some, rule):
    assert schema.decode(schema.encode_rules(schema.StoredState(rules=some))).rules == some
    assert rules.merged(some, [rule, replace(rule, rule="")]) == tuple(each for each in some if each.key != rule.key)


@pytest.mark.parametrize(
    ("unit", "app_id"),
    [
        ("app-gnome-org.gnome.Snapshot-4711.scope", "org.gnome.Snapshot"),
        ("app-flatpak-us.zoom.Zoom-123456.scope", "us.zoom.Zoom"),
        ("app-org.chromium.Chromium-99.scope", "org.chromium.Chromium"),
        (r"app-gnome-firefox\x2desr-2001.scope", "firefox-esr"),
        ("app-org.kde.kamoso@0f3c1a.service", "org.kde.kamoso"),
        ("app-KDE-org.kde.okular@12345.service", "org.kde.okular"),
        ("app-org.example.Chat@autostart.service", "org.example.Chat"),
        ("app-org.example.Chat.service/worker", "org.example.Chat"),
        ("dbus-:1.2-org.gnome.Cheese@0.service", "org.gnome.Cheese"),
        ("snap.firefox.firefox-0b1c2d3e-aaaa-bbbb-cccc-0123456789ab.scope", "snap.firefox"),
        ("app-org.gnome.Terminal.slice/vte-spawn-1234.scope", ""),
        ("pipewire.service", ""),
        ("app-gnome-a\x1b[2J<b>-1.scope", ""),
    ],
)
def test_the_application_id_is_that_of_the_processs_own_unit(unit, app_id):
    path = f"/user.slice/user-1000.slice/user@1000.service/app.slice/{unit}"
    assert programs.app_id_of(f"0::{path}\n") == programs.app_id_of(f"2:cpu:/\n1:name=systemd:{path}\n0::/\n") == app_id


def test_a_pid_that_has_passed_to_another_process_names_no_program():
    with running("sleep", 600) as first, running("cat", stdin=subprocess.PIPE) as second:
        pidfd = os.pidfd_open(first.pid)
        assert programs.identify(first.pid, pidfd).name == "sleep"
        first.kill()
        first.wait()
        assert programs.identify(second.pid).name == "cat"
        assert programs.identify(second.pid, pidfd) == programs.identify(second.pid, start_time=1) == ("", "")
        os.close(pidfd)


@pytest.mark.skipif(os.geteuid(), reason="a sandbox needs a mount, and so root")
def test_a_flatpak_is_known_by_its_sandbox(tmp_path):
    script = """
        mount -t tmpfs root "$1" && cd "$1"
        printf '[Application]\\nname=us.zoom.Zoom\\n' >.flatpak-info
        exec python3 -Sc 'import os, time; os.chroot("."); print(flush=True); time.sleep(600)'
    """
    with running("unshare", "--mount", "sh", "-ec", script, "sh", tmp_path, stdout=subprocess.PIPE) as sandboxed:
        assert sandboxed.stdout.readline() and programs.identify(sandboxed.pid).app_id == "us.zoom.Zoom"


def test_the_pidfd_that_a_newer_bus_passes_is_trusted_over_the_pid_and_closed():
    async def name_of_caller(pidfd):
        async def exchange(_):
            facts = {"UnixUserID": ALICE, "ProcessID": os.getpid(), "ProcessFD": Typed("h", 0)}
            return Message(RETURN, descriptors=[pidfd]).holding("a{sv}", [facts])

        client = await Callers(SimpleNamespace(exchange=exchange)).identify(":1.7")
        assert not Path(f"/proc/self/fd/{pidfd}").is_symlink()
        return client.name

    with running("sleep", 600) as gone:
        pidfd = os.pidfd_open(gone.pid)
    assert asyncio.run(name_of_caller(pidfd)) == "" != asyncio.run(name_of_caller(os.pidfd_open(os.getpid())))
