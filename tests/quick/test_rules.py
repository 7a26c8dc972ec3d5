"""Rules for programs, through the daemon."""

import errno
import json
import os
import select
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import DEMO, webcam
from tests.support.commands import ctl
from tests.support.frames import take
from tests.support.spy import Spy
from tests.support.v4l2_program import Program
from tests.support.waiting import until
from tests.support.watcher import may_capture, watcher
from v4l2d import Rule

ALICE, BOB = 4242, 4343
ME = Path("/proc/self/comm").read_text().strip()
EVERYDAY = ["org.v4l2d.capture", "org.v4l2d.configure"]


@pytest.fixture
def camera(rig):
    return rig.plug(webcam(), (actions.number_frames,))


def test_a_denial_ends_that_programs_streams_alone_and_refuses_new_ones(rig, camera):
    with watcher("other") as (_, other), camera.capture(reconnect=True) as stream, closing(Spy(camera).watch(8)) as spy:
        v4l2d.set_rule(ME.upper(), "", "deny")
        [left] = v4l2d.active_streams()
        assert left.object_path == other.object_path
        spy.wait_for("denied")
        seen = spy.look()
        with pytest.raises(v4l2d.NotAuthorized, match="v4l2dctl rules"):
            list(stream)
        for refused in (camera.capture, camera.snapshot, camera.open_pipe, camera.capture_node.capture):
            with pytest.raises(v4l2d.NotAuthorized, match=f"{ME} may not use {camera.name}"):
                refused()
        until(lambda: v4l2d.active_streams()[0].frames > left.frames + 10)
        assert stream.reason == "denied" and spy.look() == seen and "by a rule" in rig.log
    v4l2d.set_rule(ME, "", "")
    assert may_capture(camera) and v4l2d.list_rules() == []


def test_a_denial_closes_a_pipe_that_is_not_being_read(camera):
    pipe, _ = camera.open_pipe(format="yuyv")
    with pipe:
        hang_up = select.poll()
        hang_up.register(pipe, select.POLLHUP)
        until(lambda: v4l2d.active_streams()[0].dropped)
        v4l2d.set_rule(ME, "", "deny")
        until(lambda: hang_up.poll(0))


def test_a_camera_in_place_of_the_program_gets_a_warning(camera):
    camera.set_alias("door")
    for word in ("door", "default", camera.id):
        assert f"`v4l2dctl block {camera.id}`" in ctl("deny", word).stderr
    assert ctl("deny", "zoom").stderr == ctl("deny", "door", "door").stderr == ""


def test_a_denial_reaches_a_capture_that_is_starting_and_a_snapshot_under_way(rig, camera):
    rig.apply(actions.hold, "s_fmt")
    with ThreadPoolExecutor() as threads:
        starting = threads.submit(camera.capture)
        until(lambda: rig.apply(actions.is_held))
        v4l2d.set_rule(ME, "", "deny")
        rig.apply(actions.let_go)
        assert isinstance(starting.exception(), v4l2d.NotAuthorized) and "began to capture" not in rig.log
        v4l2d.set_rule(ME, "", "")
        rig.apply(actions.freeze_after, 0)
        snapshot = threads.submit(camera.snapshot)
        until(v4l2d.active_streams)
        v4l2d.set_rule(ME, "", "deny")
        assert isinstance(snapshot.exception(), v4l2d.NotAuthorized)


def test_only_the_listed_programs_capture_from_a_camera(rig, camera):
    other = rig.plug(DEMO, place="b")
    v4l2d.set_default(camera.id)
    with watcher("a-name-longer-than-the-kernel-keeps") as (listed, _), watcher("unlisted") as (unlisted, _):
        v4l2d.set_rule("a-name-longer-than-the-kernel-keeps", "", "allow")
        v4l2d.set_rule("*", camera.name, "deny")
        assert unlisted.wait() == 5 and [each.client_pid for each in v4l2d.active_streams()] == [listed.pid]
    assert not may_capture(camera) and may_capture(other)


def test_a_rule_holds_on_the_camera_file(camera, sandbox):
    file = sandbox.share(camera)
    reader = sandbox.start("cat", "/dev/video60", stdout=subprocess.DEVNULL)
    with Program(file).start() as program:
        until(lambda: len(v4l2d.active_streams()) == 2)
        v4l2d.set_rule("cat", camera.id, "deny")
        assert reader.wait() == 1 and [program.frame() for _ in range(8)]
    v4l2d.set_rule(ME, "", "deny")
    with Program(file) as program, pytest.raises(OSError) as refusal:
        program.start()
    assert refusal.value.errno == errno.EACCES


def test_a_users_rules_bind_that_user_and_an_administrators_everyone(polkit, system_rig):
    def who_may():
        return [uid for uid in (ALICE, BOB, 0) if system_rig.tell("act_as", uid) or may_capture(camera)]

    camera = system_rig.plug(webcam())
    polkit("SetAllowed", "as", EVERYDAY)
    system_rig.tell("act_as", BOB)
    with camera.capture() as bobs:
        system_rig.tell("act_as", ALICE)
        v4l2d.set_rule(ME, "", "deny")
        assert who_may() == [BOB, 0] and take(bobs, 8)
        v4l2d.set_rule(ME, "", "deny")
        assert v4l2d.active_streams() == []
    assert v4l2d.list_rules() == [Rule(ME, "", "deny"), Rule(ME, "", "deny", ALICE)]
    system_rig.tell("act_as", BOB)
    for attempt in ("", "allow"):
        v4l2d.set_rule(ME, "", attempt)
    assert v4l2d.list_rules() == [Rule(ME, "", "deny"), Rule(ME, "", "allow", BOB)]
    assert str(ALICE) not in v4l2d.export_settings() and who_may() == []
    v4l2d.set_rule(ME, "", "allow")
    assert who_may() == [BOB, 0]


@pytest.mark.parametrize(("details", "uid"), [({}, None), ({"polkit.temporary_authorization_id": "tmpauthz1"}, ALICE)])
def test_a_password_that_polkit_still_keeps_makes_no_rule_for_everyone(polkit, system_rig, details, uid):
    polkit("AddMethod", "sssss", "", "CheckAuthorization", "(sa{sv})sa{ss}us", "(bba{ss})", f"ret = 1, 0, {details}")
    system_rig.tell("act_as", ALICE)
    v4l2d.set_rule("zoom", "", "deny")
    assert v4l2d.list_rules() == [Rule("zoom", "", "deny", uid)]


def test_rules_outlast_a_restart_a_forget_and_damaged_settings(rig, camera):
    v4l2d.set_rule(ME, camera.id, "deny")
    v4l2d.forget(camera.id)
    Path("state/state.json").write_text("{")
    rig.restart()
    assert [(each.id, each.present) for each in v4l2d.known_devices()] == [(camera.id, False)]
    assert not may_capture(rig.plug(webcam()))


def test_damaged_rules_are_set_aside_and_cost_no_other_setting(rig, camera):
    camera.set_alias("door")
    Path("state/rules.json").write_text('{"format": 1, "rules": [{"program": "zoom", "rule": "maybe"}]}')
    rig.restart(a=webcam())
    assert v4l2d.device("door") and "rules.json.damaged-1" in rig.log and v4l2d.list_rules() == []


def test_an_export_carries_the_rules_and_its_import_ends_the_denied_streams(rig, camera):
    v4l2d.set_rule("zoom", "", "allow")
    v4l2d.set_rule(ME, camera.id, "deny")
    rules, exported = v4l2d.list_rules(), v4l2d.export_settings()
    assert json.loads(v4l2d.export_settings(camera.id))["rules"] == [
        {"program": ME, "device": camera.id, "rule": "deny"}
    ]
    v4l2d.import_settings(exported.replace('"deny"', '""').replace('"allow"', '""'))
    with camera.capture():
        assert v4l2d.list_rules() == []
        v4l2d.import_settings(exported)
        assert v4l2d.list_rules() == rules and v4l2d.active_streams() == []


def test_a_user_imports_only_their_own_rules(polkit, system_rig):
    def import_rule(**more):
        v4l2d.import_settings(json.dumps({"rules": [{"program": "zoom", "rule": "deny"} | more]}))

    polkit("SetAllowed", "as", EVERYDAY)
    system_rig.tell("act_as", 0)
    import_rule()
    system_rig.tell("act_as", ALICE)
    import_rule(uid=ALICE)
    v4l2d.import_settings(v4l2d.export_settings())
    for foreign in ({"rule": "allow"}, {"rule": ""}, {"uid": BOB}):
        with pytest.raises(v4l2d.NotAuthorized, match='"rules"'):
            import_rule(**foreign)
    assert v4l2d.list_rules() == [Rule("zoom", "", "deny"), Rule("zoom", "", "deny", ALICE)]


def test_bad_rules_are_refused_with_the_way_out(camera):
    for arguments, kind, message in (
        (("zoom", "attic", "deny"), v4l2d.NotFound, camera.id),
        (("zoom", "", "block"), v4l2d.InvalidArgument, "allow, deny"),
        (("", "", "deny"), v4l2d.InvalidArgument, "v4l2dctl who"),
        (("x" * 256, "", "deny"), v4l2d.InvalidArgument, "256 characters"),
        (("/usr/bin/zoom", "", "deny"), v4l2d.InvalidArgument, "is a path"),
        (("chrom*", "", "deny"), v4l2d.InvalidArgument, "only a whole name"),
        (("a\x1b[2J", "", "deny"), v4l2d.InvalidArgument, "control character"),
        ((7, "", "deny"), v4l2d.InvalidArgument, "must be text"),
    ):
        with pytest.raises(kind, match=message):
            v4l2d.set_rule(*arguments)
    good = {"program": "zoom", "rule": "deny"}
    for rules, message in (
        ({"zoom": "deny"}, "Expected a list"),
        (["zoom"], "Expected an object"),
        ([None], "Expected an object"),
        ([{"program": "zoom"}], "A rule is like"),
        ([good | {"devise": "x"}], 'Did you mean "device"'),
        ([good | {"device": "attic"}], "no device id"),
        ([good | {"uid": -1}], "from 0 to"),
        ([good, good | {"program": "Zoom"}], "Keep one"),
    ):
        with pytest.raises(v4l2d.InvalidArgument, match=f"^Line 1.*{message}"):
            v4l2d.import_settings(json.dumps({"rules": rules}))
    with pytest.raises(v4l2d.LimitExceeded, match="256 rules"):
        v4l2d.import_settings(json.dumps({"rules": [good | {"program": f"p{number}"} for number in range(257)]}))
    assert v4l2d.list_rules() == []


def test_the_monitor_hears_of_rules_and_denials(camera):
    with v4l2d.monitor() as events:
        v4l2d.set_rule(ME, "", "deny")
        assert not may_capture(camera) and events.read(30).kind == "rules"
        denial = events.read(30)
    assert (denial.kind, denial.device, denial.name) == ("denied", camera.id, camera.name)
    assert {"ClientName": ME, "ClientPid": os.getpid(), "Reason": "rule"}.items() <= denial.values.items()
