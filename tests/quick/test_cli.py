import errno
import json
import os
import re
import signal
import subprocess
from dataclasses import replace

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import GRABBER, plain, webcam
from tests.support.bus import running
from tests.support.commands import CHECKOUT, ctl, ctl_json, run
from tests.support.terminal import on_terminal
from tests.support.waiting import until


def failure(*words):
    result = ctl(*words, check=False)
    assert result.stdout == "" and result.stderr.startswith("v4l2dctl: ") and result.stderr.count("\n") == 1
    return result.returncode, result.stderr


def test_list_has_one_row_a_camera_and_says_what_to_try_without_one(rig):
    assert "v4l2dctl doctor" in ctl("list").stdout and ctl_json("list") == []
    device = rig.plug(webcam())
    header, row = ctl().stdout.splitlines()
    assert header.split() == ["NAME", "ID", "PATH", "IN", "USE"]
    assert row.split() == ["*", "HD", "Webcam", device.id, device.capture_node.path, "no"]


def test_values_are_taken_as_people_type_them(demo):
    ctl("controls", "brightness=-5", "horizontal_flip=ON", "power_line_frequency=60", "Hz", "Contrast=7,box_speed=40")
    names = ("brightness", "horizontal_flip", "power_line_frequency", "contrast", "box_speed")
    assert list(ctl_json("controls", "Demo Camera", *names).values()) == [-5, True, 2, 7, 3]
    assert ctl("controls", "power_line_frequency").stdout == "power_line_frequency=60 Hz\n"
    for size in ("640x480", "640X480", "640 × 480", "VGA"):
        taken = ctl_json("capture", "-s", size, "--format", "mjpeg", "--fps", "15fps", "-n", 1, "-o", "x")["format"]
        assert (taken["format"], taken["width"], taken["fps"]) == ("MJPG", 640, 15)
    assert ctl_json("input", "tv")["input"] == ctl_json("input", "--audio", "line")["input"] == 1
    assert ctl_json("standard", demo.id, "Ntsc")["standard"] == "NTSC"
    assert (
        ctl_json("crop", "300X200+10+20")["current"]
        == ctl_json("crop", "10,20,300,200")["current"]
        == [10, 20, 300, 200]
    )
    assert ctl_json("crop", "--reset")["current"] == [0, 0, 720, 480]
    for typed in (["98.5"], ["98.5", "MHz"], ["98500kHz"], ["98500000"]):
        assert ctl_json("tune", "--node", "radio0", *typed)["frequency"] == 98_500_000


def test_names_are_set_shown_and_forgotten(rig):
    rig.plug(webcam(1, "A"), place="a")
    second = rig.plug(webcam(2, "B"), place="b")
    ctl("alias", "B", "--", "-desk")
    assert ctl_json("default", "--device=-desk")["id"] == second.id
    assert ctl_json("alias") == {"id": second.id, "alias": "-desk"}
    assert ctl_json("default", "--auto")["id"] != second.id
    assert ctl_json("alias", "B", "--remove")["alias"] == ""


def test_each_failure_is_one_line_with_its_exit_code(rig):
    rig.plug(webcam(1, "A"), (actions.fail, "reqbufs", errno.EBUSY), place="a")
    rig.plug(webcam(2, "B"), place="b")
    for words, code, mentions in (
        ("lsit", 2, 'Did you mean "list"'),
        ("info a b", 2, "one word too many"),
        ("capture --size big", 2, "1280x720"),
        ("capture --width 99999 -o x", 2, "8192"),
        ("controls dsk", 2, "usb_046d_0825_B"),
        ("controls brightness=loud", 2, "-64 to 64"),
        ("input 99999999999", 2, "Webcam"),
        ("snapshot -o x.bmp", 2, ".png"),
        ("info nope", 3, "usb_046d_0825_A"),
        ("alias nope desk", 3, "usb_046d_0825_A"),
        ("formats --node capture9", 3, "capture0"),
        ("capture A -o x", 6, "another program"),
        ("snapshot B -o no/such/directory.jpg", 1, "No such file"),
        ("capture B -o /dev/full", 1, "No space"),
        ("tune", 1, "no tuner"),
    ):
        status, message = failure(*words.split())
        assert status == code and mentions in message, words
    assert failure("info", "HD Webcam")[0] == 3
    ctl("block")
    assert failure("snapshot")[0] == 5
    rig.kill()
    assert failure("list")[0] == 4 and "v4l2d --session" in failure("list")[1]


def test_colour_needs_a_terminal_and_a_name_never_steers_it(rig):
    rig.plug(replace(plain(), card=b"Evil\x1b]0;x\x07\xc2\x9b2J"))
    assert "\x1b[1m" in on_terminal("v4l2dctl", "list")[1] and "\x1b" not in ctl("list").stdout
    for command in (["list"], ["info"], ["doctor"], ["info", "\x1b[2J"], ["list", "--\x1b"], ["list", "--json"]):
        assert not set(on_terminal("v4l2dctl", *command, NO_COLOR="1")[1]) & set("\x1b\x07\x9b")


def test_monitor_prints_one_event_a_line_and_ends_quietly(rig, demo):
    command = ("v4l2dctl", "monitor", "--json", "--present")
    with running(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as monitor:
        assert json.loads(monitor.stdout.readline())["values"]["key_source"] == "serial"
        rig.unplug()
        event = json.loads(monitor.stdout.readline())
        monitor.send_signal(signal.SIGINT)
        assert (event["event"], event["id"], monitor.wait(), monitor.stderr.read()) == ("removed", demo.id, 0, b"")


def test_a_closed_pipe_ends_quietly(demo):
    for command in ("capture -o - | head -c 1", "capture --transport pipe | head -c 1", "controls | true"):
        assert run("bash", "-o", "pipefail", "-c", f"v4l2dctl {command}", text=False).stderr == b""


def test_a_size_or_rate_that_was_not_given_is_told_in_one_line(rig):
    rig.plug(webcam())
    for words, complaint in (
        ("capture -s 720p", "gives 640x480, not 1280x720. --exact scales to that size; `v4l2dctl formats`"),
        ("capture --fps 60 --transport pipe", "gives 30 fps, not 60 fps. `v4l2dctl formats`"),
        ("capture --height 500 --fps 60", "gives 640x480 at 30 fps, not a height of 500 at 60 fps. --exact"),
        ("capture -s 720p --transport dmabuf", "not 1280x720. `v4l2dctl formats`"),
        ("snapshot --width 300", "gives 320x240, not a width of 300. --exact"),
        ("capture -s 480x640 --rotate 90 --fps 29.97", ""),
        ("capture --fps 25", "gives 30 fps, not 25 fps. --exact skips"),
        ("capture -s 720p --fps 25 --exact", ""),
        ("snapshot -s 320x240 --fps 60", ""),
    ):
        said = ctl(*words.split(), "-o", "out", *["-n", 1] * words.startswith("capture")).stderr
        assert complaint in said and said.count("\n") == bool(complaint), words


def test_who_names_clients_and_close_ends_a_stream(demo):
    assert "Nobody" in ctl("who").stdout
    with demo.capture() as stream:
        [user] = ctl_json("who")
        assert (user["pid"], user["id"], user["state"]) == (os.getpid(), demo.id, "running")
        assert "YUYV 1280x720" in ctl("who").stdout
        ctl("close", user["stream"])
        list(stream)
        assert stream.reason == "closed"


def test_who_and_info_show_the_cameras_mode_and_each_clients(demo):
    assert "Mode:" not in ctl("info").stdout and ctl_json("info")["video_capture"]["mode"] == {}
    with demo.capture(format="YUYV", width=640) as large, demo.capture(format="grey", width=320, fps=15) as small:
        until(lambda: [each.poll() for each in (large, small)] and all(s.measured_fps for s in v4l2d.active_streams()))
        who, info, users, described = ctl("who").stdout, ctl("info").stdout, ctl_json("who"), ctl_json("info")
    mode = {"format": "YUYV", "width": 640, "height": 480, "fps": 30}
    assert "Demo Camera runs in YUYV 640x480 at 30 fps." in who and re.search(r"Mode: +YUYV 640x480 at 30 fps", info)
    assert "GREY 320x240 at 15 fps" in who and re.search(r"Stream 2: +GREY 320x240 at 15 fps.*, to \w", info)
    assert [user["mode"] for user in users] == [mode, mode] and described["video_capture"]["mode"] == mode
    for listed in (users, described["streams"]):
        assert [(each["format"]["fps"], type(each["measured_fps"])) for each in listed] == [(30, float), (15, float)]


def test_native_takes_the_cameras_own_frames_or_none(demo):
    taken = ctl_json("capture", "--native", "--format", "mjpeg", "--width", 640, "-n", 1, "-o", "x")["format"]
    assert (taken["format"], taken["width"], taken["converted"]) == ("MJPG", 640, False)
    with demo.capture(native=True, width=320):
        status, message = failure("capture", "--native", "--width", 640, "-o", "x")
    assert status == 6 and "native" in message


@pytest.mark.parametrize(
    ("spec", "fault", "check", "fix"),
    [
        (webcam(), (actions.fail, "reqbufs", errno.EBUSY), "busy", "another program"),
        (webcam(), (actions.fail, "streamon", errno.EPIPE), "pipeline", "libcamera"),
        (GRABBER, (actions.set_control, "SIGNAL", 3), "signal", "cable"),
    ],
    ids=["busy", "pipeline", "signal"],
)
def test_doctor_finds_what_is_wrong_with_a_camera(rig, spec, fault, check, fix):
    rig.plug(spec, fault)
    result = ctl("doctor", "--json", check=False)
    [problem] = [finding for finding in json.loads(result.stdout) if not finding["ok"]]
    assert (result.returncode, problem["check"]) == (1, check) and fix in problem["message"]


def test_doctor_finds_what_is_wrong_with_the_service(system_rig):
    def problems():
        return [line for line in ctl("doctor", check=False).stdout.splitlines() if line.startswith("PROBLEM")]

    assert len(problems()) == 1
    system_rig.plug(webcam())
    system_rig.tell("act_as", 4242)
    assert "`video` group" in problems()[0]
    system_rig.tell("act_as", 0)
    assert problems() == []
    v4l2d.set_blocked(True)
    assert "v4l2dctl unblock" in problems()[0]
    system_rig.kill()
    assert "sudo" in problems()[0]


def bash_completes(line):
    script = '. "$2"; COMP_LINE=$1 COMP_POINT=${#1} _v4l2dctl; printf "%s\\n" "${COMPREPLY[@]}"'
    return run("bash", "-c", script, "-", line, CHECKOUT / "completions/v4l2dctl.bash").stdout


def fish_completes(line):
    return run("fish", "-c", f"source {CHECKOUT}/completions/v4l2dctl.fish; complete -C $argv[1]", line).stdout


def zsh_completes(line):
    """zsh completes only on a terminal, so this types the line and Tab into one."""
    script = """
        zmodload zsh/zpty; zpty shell zsh -f -i
        zpty -w shell "autoload -U compinit; compinit -u -D; _own() { . $2 }; compdef _own v4l2dctl"
        zpty -w shell "_show() { print -r -- \\"<\\$BUFFER>\\"; exit }; zle -N _show; bindkey '^G' _show"
        zpty -w shell "$1"$'\\t\\a'; zpty -r shell output '*<v4l2dctl*>*'; print -r -- ${output##*<v4l2dctl}
    """
    return run("zsh", "-f", "-c", script, "-", line, CHECKOUT / "completions/v4l2dctl.zsh").stdout


@pytest.mark.parametrize("completes", [bash_completes, fish_completes, zsh_completes])
def test_completion_knows_commands_devices_and_controls(demo, completes):
    demo.set_alias("desk $(touch x)")
    for line, expected in (
        ("v4l2dctl snap", "snapshot"),
        ("v4l2dctl capture --rec", "--reconnect"),
        ("v4l2dctl info v4l2d_", demo.id),
        ("v4l2dctl info de", "desk $(touch x)"),
        (f"v4l2dctl controls {demo.id} bri", "brightness="),
        ("v4l2dctl controls power_line_frequency=5", "50 Hz"),
    ):
        assert expected in completes(line).replace("\\", "")
    assert "x" not in os.listdir()  # noqa: PTH208
