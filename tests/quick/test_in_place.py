"""Sharing in place, and sharing by default. The sandbox's nodes have no driver: the kernel tier has real ones."""

import grp
import json
import os
import re
import signal
import socket
import stat
import sys

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import METADATA, board, webcam
from tests.support.commands import BIN, CHECKOUT, ctl, ctl_json, run
from tests.support.frames import is_rising, number_of
from tests.support.process import children
from tests.support.v4l2_program import Program
from tests.support.waiting import until
from v4l2d.kernel import ioctls, structs

VIDEO = grp.getgrnam("video").gr_gid
# Starts the bridge under a seccomp policy that answers move_mount with EPERM.
FORBIDDING_THE_MOUNT = """
import ctypes, runpy
seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
policy = ctypes.c_void_p(seccomp.seccomp_init(0x7FFF0000))
assert not seccomp.seccomp_rule_add(policy, 0x50001, 429, 0) and not seccomp.seccomp_load(policy)
runpy.run_module("v4l2d.bridges.files", run_name="__main__")
"""


@pytest.fixture
def camera(rig, sandbox):
    device = sandbox.plug(rig, webcam(card=b"HD Webcam: Front"), (actions.number_frames,))
    sandbox.start_bridge()
    return device


def is_covered(sandbox, name="video0"):
    return (sandbox.dev / name).is_file()


def is_untouched(sandbox, *names):
    """Whether these are open nodes, and nothing of ours is in /dev."""
    nodes = [sandbox.dev / name for name in names or ("video0", "video1", "media0")]
    is_mounted = re.search("/dev/v(ideo|4l2d)", sandbox.mounts.read_text())
    is_open = all(stat.S_ISCHR(found.st_mode) and found.st_gid == VIDEO for found in map(os.lstat, nodes))
    return is_open and not is_mounted and not list(sandbox.dev.glob("v4l2d*"))


def modes():
    return {each.id[-2:]: each.sharing for each in v4l2d.known_devices()}


def test_the_camera_keeps_its_path_name_and_bus_info_and_programs_share_it(rig, sandbox, camera):
    assert camera.capture_node.real_path == "/dev/video0"
    assert ctl("share", "--in-place").stdout == "/dev/video0\n"
    assert sandbox.entries() == ["v4l2d", "v4l2d-real", "video0", "video1"]
    device = v4l2d.device("/dev/video0")
    real = device.capture_node.real_path
    assert (device.sharing, device.shared_name, real) == ("in-place", "HD Webcam: Front", "/dev/v4l2d-real/video0")
    assert v4l2d.device(real).id == v4l2d.device("/dev/v4l2d/video0").id == device.id
    closed = [sandbox.root / node.real_path[1:] for node in device.nodes]
    assert all(node.is_char_device() and node.stat().st_gid != VIDEO for node in closed)
    path = sandbox.file(device)
    assert path.samefile(sandbox.dev / "video0")
    with Program(path) as small, Program(path, width=640, height=480) as large:
        identity = small.call(ioctls.VIDIOC_QUERYCAP, structs.v4l2_capability())
        assert (identity.card, identity.bus_info) == (b"HD Webcam: Front", camera.capture_node.bus_info.encode())
        assert small.start().frame() and is_rising([number_of(large.start().frame()), number_of(large.frame())])
        ctl("block")
        assert rig.apply(actions.count_handles) == 0
        ctl("unblock")
    ctl("unshare")
    assert is_untouched(sandbox) and v4l2d.device().capture_node.real_path == "/dev/video0"


def test_a_sandbox_that_binds_everything_read_only_still_starts(sandbox, camera):
    camera.set_sharing("in-place")
    run(*sandbox.enter, "bwrap", "--ro-bind", "/", "/", "test", "-f", "/dev/video0")


def test_udev_announces_a_file_when_it_comes_and_when_it_goes(sandbox, camera):
    for mode in ("on", "in-place", "exclusive", "on", "off"):
        before = len(sandbox.udev_events())
        was_numbered = v4l2d.device().sharing in ("on", "exclusive")
        camera.set_sharing(mode)
        keeps_its_file = was_numbered and mode in ("on", "exclusive")
        assert sandbox.udev_events()[before:].count("change video0") == (0 if keeps_its_file else 1)
    assert is_untouched(sandbox)


def test_a_program_outlasts_a_replug_that_gives_its_path_to_another_camera(rig, sandbox, camera):
    with Program(sandbox.share(camera, "in-place"), width=640, height=480) as program:
        program.start().frame()
        rig.unplug()
        until(lambda: sandbox.entries() == ["v4l2d", "v4l2d-real"] and not list(sandbox.dev.glob("v4l2d-real/*")))
        sandbox.plug(rig, webcam(2, "B2"), place="b")
        sandbox.plug(rig, webcam(card=b"HD Webcam: Front"), (actions.number_frames,))
        until(lambda: is_covered(sandbox, "video2") and program.frame()[8:].count(0x80) != 640 * 480)
        assert (sandbox.dev / "video0").stat().st_gid == VIDEO and v4l2d.device("A1").shared_path == "/dev/video2"
        until(lambda: [stream.state for stream in v4l2d.active_streams()] == ["running"])


@pytest.mark.parametrize("victim", ["bridge", "mounter", "connection"])
def test_the_real_node_is_back_after_a_crash(sandbox, camera, victim):
    with Program(sandbox.share(camera, "in-place")) as program:
        program.start().frame()
        bridge = sandbox.bridge.pid
        if victim == "connection":
            run(*sandbox.enter, "umount", "--force", "/dev/v4l2d", check=False)
        elif victim == "bridge":
            os.kill(bridge, signal.SIGKILL)
        else:
            [mounter] = children(bridge)
            os.kill(mounter, signal.SIGKILL)
        sandbox.bridge.wait(30)
    if victim == "mounter":  # The unit's ExecStopPost.
        path = f"PATH=/run/tools:{os.environ['PATH']}"
        run(*sandbox.enter, "env", f"--chdir={CHECKOUT}", path, sys.executable, "-m", "v4l2d.bridges.mounter", "undo")
    until(lambda: is_untouched(sandbox))
    sandbox.start_bridge()
    until(lambda: is_covered(sandbox))


def test_the_mounter_covers_nothing_but_video_nodes_of_shared_cameras(rig, sandbox):
    sandbox.plug(rig, webcam())
    sandbox.plug(rig, webcam(2, "B2"), place="b").set_sharing("in-place")
    (sandbox.dev / "video9").write_text("mine")
    wrong = ["video0", "video9", "media0", "null", "fuse", "shm", "../run/group", "video2/", ""]
    for name in ("video9", "media0", "null"):  # Even if the daemon should allow them.
        (rig.directory / "run/in-place" / name).symlink_to(name)
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ours:
        with theirs:
            words = (f"--chdir={CHECKOUT}", f"PATH=/run/tools:{os.environ['PATH']}", sys.executable)
            sandbox.start("env", *words, "-m", "v4l2d.bridges.mounter", stdin=theirs)
        assert ours.recv(99) == b"mounted"
        before = sandbox.mounts.read_text().splitlines()
        ours.send(json.dumps({"links": [], "covered": [*wrong, "video2"]}).encode())
        assert set(json.loads(ours.recv(9999))) == set(wrong)
        assert [line.split()[1] for line in sandbox.mounts.read_text().splitlines() if line not in before] == [
            "/dev/video2"
        ]
    until(lambda: is_untouched(sandbox, "video0", "video2"))


@pytest.mark.parametrize("flags", [[], ["--all"]], ids=str)
def test_where_the_mount_is_forbidden_one_line_says_so_and_the_camera_stays_as_it_was(rig, sandbox, flags):
    sandbox.plug(rig, webcam())
    sandbox.start_bridge("-c", FORBIDDING_THE_MOUNT)
    result = ctl("share", "--in-place", *flags, check=False)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert "over /dev/video0: Operation not permitted" in result.stderr
    assert is_untouched(sandbox) and not sandbox.udev_events()
    assert (v4l2d.device().sharing, v4l2d.default_sharing()) == ("off", "off")


def test_a_camera_with_no_node_gets_a_numbered_file(rig, sandbox):
    sandbox.start_bridge()
    rig.plug(webcam())
    assert ctl("share", "--in-place").stdout == "/dev/video60\n" and sandbox.entries() == ["v4l2d", "video60"]


def test_share_all_takes_later_cameras_and_respects_a_cameras_own_setting(rig, sandbox, camera):
    for mode in ("on", "off"):  # That is no setting of its own.
        camera.set_sharing(mode)
    sandbox.plug(rig, webcam(2, "B2"), place="b").set_sharing("exclusive")
    result = ctl("share", "--all", "--in-place")
    assert result.stdout == "/dev/video0\n" and "stays exclusive" in result.stderr
    assert sandbox.plug(rig, webcam(3, "C3"), place="c").shared_path == "/dev/video4"
    until(lambda: is_covered(sandbox, "video4"))
    assert sandbox.plug(rig, board(METADATA), place="d").sharing == "off"
    rig.unplug("d")
    ctl("unshare", "A1")
    rig.unplug()
    sandbox.plug(rig, webcam())
    assert modes() == {"A1": "off", "B2": "exclusive", "C3": "in-place"} and not is_covered(sandbox)
    rig.unplug("b")
    assert ctl_json("unshare", "--all")["default_sharing"] == v4l2d.default_sharing() == "off"
    assert is_untouched(sandbox, "video0", "video4") and modes() == {"A1": "off", "C3": "off"}
    assert sandbox.plug(rig, webcam(2, "B2"), place="b").sharing == "off"
    assert len(ctl("share", "--all").stdout.split()) == 3


def test_the_default_and_its_exceptions_outlast_a_restart_and_an_export(rig):
    assert "as it comes" in ctl("share", "--all").stderr
    rig.plug(webcam()).set_sharing("off")
    rig.restart(a=webcam(), b=webcam(2, "B2"))
    assert modes() == {"A1": "off", "B2": "on"}
    exported = v4l2d.export_settings()
    assert "default_sharing" not in v4l2d.export_settings("A1")
    ctl("unshare", "--all")
    v4l2d.import_settings(exported)
    assert modes() == {"A1": "off", "B2": "on"} and v4l2d.default_sharing() == "on"


def test_cameras_that_come_and_go_never_use_up_the_numbers(rig):
    rig.tell("set_constants", _NUMBERS=(60, 61), _QUIET_AFTER_ARRIVAL=0)
    v4l2d.set_default_sharing("on")
    for serial in "ABCD":
        assert rig.plug(webcam(serial=serial)).sharing == "on"
        rig.unplug()


@pytest.mark.parametrize(
    "words",
    [("share", "--all", "A1"), ("unshare", "--all", "A1"), ("share", "--in-place", "--exclusive")],
    ids=" ".join,
)
def test_flags_that_contradict_each_other_change_nothing(rig, words):
    rig.plug(webcam())
    assert "Give either" in ctl(*words, check=False).stderr and modes() == {"A1": "off"}


def test_replace_moves_the_sharing_with_its_path_and_name(rig, sandbox):
    old = rig.plug(webcam())
    sandbox.share(old, "exclusive")
    rig.unplug()
    new = rig.plug(webcam(2, "B2", "Better Webcam"))
    assert not ctl("replace", old.id, new.id).stderr and modes() == {"B2": "exclusive"}
    moved = v4l2d.device()
    assert (moved.shared_path, moved.shared_name) == ("/dev/video60", "HD Webcam (shared)")
    with Program(sandbox.file(new)) as program:
        assert program.start().frame()


def test_only_an_administrator_moves_sharing_or_sets_its_default(system_rig, polkit):
    old, new = system_rig.plug(webcam()), system_rig.plug(webcam(2, "B2"), place="b")
    old.set_alias("desk")
    old.set_sharing("exclusive")
    polkit("SetAllowed", "as", ["org.v4l2d.capture", "org.v4l2d.configure"])
    system_rig.tell("act_as", 4242)
    assert "Sharing has not moved" in ctl("replace", old.id, new.id).stderr
    for words in (("share", "--all"), ("unshare", "--all")):
        assert ctl(*words, check=False).returncode == 5
    with pytest.raises(v4l2d.NotAuthorized):
        v4l2d.import_settings('{"default_sharing": "on"}')
    assert modes() == {"A1": "exclusive", "B2": "off"} and v4l2d.device("desk").id == new.id


def test_doctor_finds_the_camera_shared_in_place(sandbox, camera):
    camera.set_sharing("in-place")
    assert "is shared as /dev/video0" in run(*sandbox.enter, BIN / "v4l2dctl", "doctor", check=False).stdout
