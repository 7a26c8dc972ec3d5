"""Turning sharing on and off, and the rules that hold for the programs behind a camera file."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import METADATA, board, plain, webcam
from tests.rig.outages import stop
from tests.support.commands import BIN, ctl, ctl_json, run
from tests.support.frames import number_of
from tests.support.process import children
from tests.support.v4l2_program import Program
from tests.support.waiting import until
from v4l2d.client.connection import acting_for
from v4l2d.common.sharing import Process

ALICE = 4242
AS_ALICE = ("setpriv", f"--reuid={ALICE}", f"--regid={ALICE}", "--clear-groups")
FRAME = 640 * 480 * 2


def shared():
    return {device.serial: (device.shared_path, device.shared_name) for device in v4l2d.devices()}


def test_share_prints_the_path_and_unshare_leaves_nothing(rig, sandbox):
    device = rig.plug(webcam())
    sandbox.start_bridge()
    assert (device.sharing, device.shared_path, sandbox.entries()) == ("off", "", [])
    assert ctl("share").stdout == "/dev/video60\n" and sandbox.entries() == ["v4l2d", "video60"]
    assert v4l2d.device("/dev/video60").id == device.id and "/dev/video60" in ctl("list").stdout
    assert "is shared as /dev/video60" in run(*sandbox.enter, BIN / "v4l2dctl", "doctor").stdout
    with Program(sandbox.file(device)) as program:
        program.start().frame()
        assert "by camera file" in ctl("who").stdout and ctl_json("who")[0]["via"] == "file"
        assert ctl_json("unshare")["sharing"] == "off"
        assert sandbox.entries() == [] and "v4l2d" not in sandbox.mounts.read_text()
        with pytest.raises(OSError, match="No such device"):
            program.dequeue()
        until(lambda: not v4l2d.active_streams())


def test_exclusive_says_who_needs_pipewire_and_leaves_one_way_to_the_camera(rig, sandbox):
    device = rig.plug(webcam())
    sandbox.start_bridge()
    result = ctl("share", "--exclusive")
    assert result.stdout == "/dev/video60\n" and "PipeWire node" in result.stderr
    assert (rig.directory / f"run/by-id/{device.id}").readlink() == Path("/dev/video60")
    assert not (rig.directory / "run/default").is_symlink()
    ctl("share")
    assert (rig.directory / "run/default").is_symlink()


def test_paths_and_names_differ_and_hold_in_any_order_of_plugs_and_across_restarts(rig, sandbox):
    cameras = {"a": webcam(1, "A1", "Ä" * 20), "b": webcam(2, "B2", "Ä" * 20)}
    for place, spec in cameras.items():
        sandbox.share(rig.plug(spec, place=place))
    before = shared()
    assert before == {"A1": ("/dev/video60", "Ä" * 11 + " (shared)"), "B2": ("/dev/video61", "Ä" * 9 + " (shared 61)")}
    v4l2d.forget(v4l2d.device("A1").id)
    for mode in ("off", "on"):
        v4l2d.device("A1").set_sharing(mode)
    rig.restart(b=cameras["b"])
    until(lambda: sandbox.entries() == ["v4l2d", "video61"])
    rig.plug(cameras["a"])
    assert shared() == before
    until(lambda: sandbox.entries() == ["v4l2d", "video60", "video61"])


def test_a_file_that_is_in_the_way_is_left_alone_and_named(rig, sandbox):
    (sandbox.dev / "video60").write_text("mine")
    sandbox.start_bridge()
    rig.plug(webcam())
    result = ctl("share", check=False)
    assert result.returncode == 1 and "/dev/video60 cannot be made: File exists" in result.stderr
    ctl("unshare")
    assert (sandbox.dev / "video60").read_text() == "mine"


def test_without_the_bridge_or_fuse_one_line_gives_the_fix_and_the_rest_works(rig, sandbox):
    device = rig.plug(webcam())
    for fix in ("sudo v4l2d install", "sudo modprobe fuse"):
        result = ctl("share", check=False)
        assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1) and fix in result.stderr
        assert fix in ctl("doctor", check=False).stdout and device.snapshot() and not sandbox.entries()
        if not sandbox.bridge:
            (sandbox.dev / "fuse").rename(sandbox.dev / "hidden")
            sandbox.start_bridge()
    (sandbox.dev / "hidden").rename(sandbox.dev / "fuse")
    assert ctl("share").stdout == "/dev/video60\n"


def test_wrong_requests_to_share_change_nothing(rig):
    camera, no_camera = rig.plug(webcam()), rig.plug(board(METADATA), place="b")
    with pytest.raises(v4l2d.InvalidArgument, match='Did you mean "exclusive"'):
        camera.set_sharing("exclusiv")
    with pytest.raises(v4l2d.NotSupported, match="captures no video"):
        no_camera.set_sharing("on")
    assert {device.sharing for device in v4l2d.devices()} == {"off"}


@pytest.mark.parametrize("victim", ["bridge", "mounter"])
def test_after_a_crash_nothing_stale_stays_and_the_next_bridge_serves(rig, sandbox, victim):
    path = sandbox.share(rig.plug(plain()))
    with Program(path) as program:
        program.start().frame()
        bridge = sandbox.bridge.pid
        [mounter] = children(bridge)
        os.kill(bridge if victim == "bridge" else mounter, signal.SIGKILL)
        sandbox.bridge.wait()
        with pytest.raises(OSError):
            program.drain() or program.dequeue()
    until(lambda: victim == "mounter" or (not sandbox.entries() and "v4l2d" not in sandbox.mounts.read_text()))
    until(lambda: "has stopped" in v4l2d.device().sharing_error)
    sandbox.start_bridge()
    until(lambda: not v4l2d.device().sharing_error)
    with Program(path) as program:
        assert program.start().frame() and sandbox.mounts.read_text().count("fuse.v4l2d") == 1


def test_the_files_go_when_the_daemon_stays_away(rig, sandbox):
    sandbox.share(rig.plug(plain()))
    stop(rig)
    assert sandbox.entries()
    until(lambda: not sandbox.entries())
    rig.start(a=plain())
    until(lambda: sandbox.entries() == ["v4l2d", "video60"])


def test_a_second_bridge_gives_way(rig, sandbox):
    sandbox.share(rig.plug(plain()))
    second = run(*sandbox.enter, BIN / "python", "-m", "v4l2d.bridges.files", check=False)
    assert second.returncode == 1 and "Another bridge runs" in second.stderr and sandbox.entries()


def test_polkit_judges_the_program_as_its_own_user_and_process(polkit, system_rig, sandbox):
    sandbox.share(system_rig.plug(webcam(), (actions.number_frames,)))
    read = (*sandbox.enter, *AS_ALICE, "head", "--bytes", FRAME, "/dev/video60")
    assert "Permission denied" in run(*read, check=False).stderr and "began to capture" not in system_rig.log
    polkit("SetAllowed", "as", ["org.v4l2d.capture"])
    assert number_of(run(*read, text=False).stdout)
    reader = sandbox.start(*AS_ALICE, "cat", "/dev/video60", stdout=subprocess.DEVNULL)
    [stream] = until(lambda: [stream for stream in v4l2d.active_streams() if stream.client_pid == reader.pid])
    assert (stream.client_uid, stream.client_name, stream.via) == (ALICE, "cat", "file")
    assert f"cat (pid {reader.pid}, uid {ALICE}, by camera file) began" in system_rig.log
    started = int(Path(f"/proc/{reader.pid}/stat").read_text().split()[21])
    subject = polkit("GetMethodCalls", "s", "CheckAuthorization")[0][-1][1][0]
    assert subject == ["unix-process", {"pid": reader.pid, "start-time": started, "uid": ALICE}]


def test_a_descriptor_that_is_handed_on_gives_no_rights(polkit, system_rig, sandbox):
    with sandbox.share(system_rig.plug(webcam())).open("rb") as opened_by_root:
        result = run(*AS_ALICE, "head", "--bytes", 9, stdin=opened_by_root, check=False)
    assert "Permission denied" in result.stderr and result.stdout == ""


def test_setting_a_control_needs_configure(polkit, system_rig, sandbox):
    sandbox.share(system_rig.plug(webcam()))
    script = (
        "import fcntl, os, struct; fcntl.ioctl(os.open('/dev/video60', 2), 0xC008561C, struct.pack('Ii', 0x980900, 5))"
    )
    for actions_allowed, status in ((["capture"], 1), (["capture", "configure"], 0)):
        polkit("SetAllowed", "as", [f"org.v4l2d.{action}" for action in actions_allowed])
        assert run(*sandbox.enter, *AS_ALICE, "/usr/bin/python3", "-Ic", script, check=False).returncode == status
        assert v4l2d.device().get_controls("brightness") == {"brightness": 0 if status else 5}


def test_a_program_pauses_while_its_user_is_away_from_the_seat(logind, polkit, system_rig, sandbox):
    polkit("AllowUnknown", "b", True)
    session = logind.log_in(ALICE)
    sandbox.share(system_rig.plug(webcam()))
    sandbox.start(*AS_ALICE, "cat", "/dev/video60", stdout=subprocess.DEVNULL)
    for is_active, state in ((True, "running"), (False, "blocked"), (True, "running")):
        logind.set_active(session, is_active)
        until(lambda state=state: [stream.state for stream in v4l2d.active_streams()] == [state])


def test_a_program_counts_against_its_users_limits(rig, sandbox):
    device = rig.plug(plain())
    with Program(sandbox.share(device)) as program:
        streams = [device.capture(width=320, queue=1) for _ in range(64)]
        with pytest.raises(OSError, match="Cannot allocate memory"):
            program.start()
        for stream in streams:
            stream.close()


def test_sharing_needs_administer_and_only_the_bridge_acts_for_others(polkit, system_rig, sandbox):
    device = system_rig.plug(webcam())
    for has_bridge in (False, True):
        if has_bridge:
            sandbox.start_bridge()
        with acting_for(Process(1, 0, 0, "init", ())), pytest.raises(v4l2d.NotAuthorized, match="own bridge"):
            device.capture()
    with pytest.raises(v4l2d.InvalidArgument, match="via"):
        device.capture(via="file")
    polkit("SetAllowed", "as", ["org.v4l2d.capture", "org.v4l2d.configure"])
    system_rig.tell("act_as", ALICE)
    with pytest.raises(v4l2d.NotAuthorized, match="administer"):
        device.set_sharing("on")


def test_a_file_with_wrong_shares_is_set_aside(rig):
    share = {"mode": "on", "number": 60, "name": "A"}
    for count, shares in enumerate(
        ({"a": share, "b": share}, {"a": share | {"number": 64}}, {"a": share | {"mode": 1}}), 1
    ):
        (rig.directory / "state").mkdir(exist_ok=True)
        (rig.directory / "state/state.json").write_text(json.dumps({"format": 1, "shares": shares}))
        rig.restart()
        assert rig.log.count("is damaged") == count
