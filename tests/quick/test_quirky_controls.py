import errno
import json
from dataclasses import replace

import pytest

import v4l2d
from tests.contract.quirky_controls import (
    AT_REST,
    LEVEL,
    PAN_TILT,
    SPEEDS,
    QuirkyControls,
    camera,
    capture_once,
    failures,
    quirks,
    remembered,
    writes,
)
from tests.rig import actions, hardware, outages
from tests.support.commands import ctl
from tests.support.controls import own_controls, own_values
from tests.support.waiting import until

OLDER_LABELS = {b"Focus, Automatic Continuous": b"Focus, Auto", b"Auto Exposure": b"Exposure, Auto"}


class Bench:
    def __init__(self, rig):
        self._rig, self._log = rig, rig.directory / "camera.log"
        self.state_file = rig.directory / "state/state.json"

    def plug(self, profile, *faults, **changes):
        self._log.write_text("")
        return self._rig.plug(hardware.profile(profile, **changes), (actions.log_to, self._log), *faults)

    def unplug(self):
        self._rig.unplug()

    def camera_log(self):
        return self._log.read_text().split("\n")[:-1]

    def journal(self):
        return self._rig.log

    def write_as_another_program(self, values):
        self._rig.apply(actions.write_as_another_program, values)

    def stop_daemon(self):
        outages.stop(self._rig, "terminate")

    def start_daemon(self):
        self._rig.start()


@pytest.fixture
def bench(rig):
    return Bench(rig)


class TestOnTheSimulator(QuirkyControls):
    pass


def test_relative_moves_happen_once_and_never_again(bench):
    device = bench.plug("relative-moves")
    device.set_controls(pan_relative=640, focus_relative=2, pan_reset=1)
    device.set_controls(tilt_relative=-64)
    device.move("left", "far")
    assert writes(bench) == [
        *("set pan_tilt_relative [640, 0]", "set focus_relative [2]", "set pan_reset [1]"),
        *("set pan_tilt_relative [0, -64]", "set pan_tilt_relative [-448, 0]", "set focus_relative [-1]"),
    ]
    capture_once(device)
    device.reset_controls()
    assert len(writes(bench)) == 6 and [each.name for each in own_controls(device) if not each.action] == ["brightness"]


def test_a_newer_kernel_moves_both_ways_alike(bench):
    device = bench.plug("moving-defaults", linux="7.0")
    device.move("left", "out", seconds=0.01)
    assert writes(bench)[:2] == ["set zoom_continuous [-1, 0, 100]", "set pan_tilt_speed [-1, 20, 0, 0]"]
    assert set(device.get_controls("pan_speed", "zoom_continuous").values()) == {0} and quirks(device) == []


def test_a_start_that_fails_is_followed_by_a_stop(bench):
    device = bench.plug(
        camera(pan_tilt_speed=SPEEDS | {"fault": "protocol", "stalls": ["SET_CUR"], "occurrences": [1]})
    )
    with pytest.raises(v4l2d.Failed, match="cannot set pan_speed and tilt_speed"):
        device.move("up")
    assert writes(bench) == [AT_REST]


def test_a_motor_that_does_not_stop_is_reported(bench):
    never_again = {"fault": "busy", "stalls": ["SET_CUR"], "occurrences": list(range(2, 500))}
    with pytest.raises(v4l2d.Failed, match="may still be moving"):
        bench.plug(camera(pan_tilt_speed=SPEEDS | never_again)).move("up")


def test_a_speed_is_taken_back_when_the_rest_of_the_call_fails(bench):
    device = bench.plug(camera(pan_tilt_speed=SPEEDS, zoom_relative={"max": 9, "stalls": ["SET_CUR"]}))
    with pytest.raises(v4l2d.InvalidArgument, match="refuses zoom_relative=1"):
        device.set_controls(pan_speed=5, zoom_relative=1)
    assert writes(bench) == ["set pan_tilt_speed [1, 5, 0, 0]", AT_REST]


def test_a_wrong_step_moves_nothing_and_names_the_way_out(bench):
    bench.plug(camera(pan_tilt_speed=SPEEDS, zoom_absolute=LEVEL))
    for words, mentions in (
        ("", "Name a direction"),
        ("rihgt", 'Did you mean "right"'),
        ("left right", "opposites"),
        ("left --seconds 60", "up to 5"),
        ("left --speed 20", "up to 1"),
        ("left in", "zoom_absolute+=1"),
        ("near", "no control for focus"),
    ):
        result = ctl("move", *words.split(), check=False)
        assert result.returncode and mentions in result.stderr
    assert writes(bench) == [] and "No device" not in result.stderr


def test_red_and_blue_balance_are_one_write_after_their_mode(bench):
    device = bench.plug(camera(blue_red_balance=LEVEL, white_balance_automatic={"default": 1}))
    device.set_controls(white_balance_red_component=1, blue_balance=2, white_balance_automatic=False)
    assert writes(bench) == ["set white_balance_automatic [0]", "set blue_red_balance [2, 1]"]


def test_a_reset_turns_back_a_motor_that_has_only_just_left(bench):
    device = bench.plug(camera(pan_tilt_absolute=PAN_TILT | {"travel": 3600}))
    device.set_controls(pan_absolute=3600)
    device.reset_controls()
    assert writes(bench)[-1] == "set pan_tilt_absolute [0, 0]"


def test_a_reset_leaves_alone_what_has_no_usable_default_or_is_automatic(bench):
    gain = LEVEL | {"value": 9, "needs": {"auto_exposure": 1}}
    device = bench.plug(
        camera(hue={"max": 9, "default": -8193, "value": 4}, gain=gain, auto_exposure={"step": 9, "default": 8})
    )
    device.reset_controls()
    assert device.get_controls("hue", "gain") == {"hue": 4, "gain": 9} and "-8193" in quirks(device)[0]


@pytest.mark.parametrize("linux", ["6.12", "7.0"])
def test_a_pair_that_times_out_is_waited_for_once(bench, linux):
    device = bench.plug(camera(pan_tilt_absolute=PAN_TILT | {"fault": "timeout"}, zoom_absolute=LEVEL), linux=linux)
    for _ in range(2):
        assert [control.name for control in own_controls(device)] == ["zoom_absolute"]
    assert len(failures(bench)) == 1 and "pan_absolute and tilt_absolute" in quirks(device)[0]


def test_a_camera_is_listed_and_captures_while_its_controls_hang(rig):
    device = rig.plug(hardware.profile(camera(gain=LEVEL)), (actions.hold, "query_ext_ctrl"))
    with device.capture() as stream:
        assert stream.read(60) and rig.apply(actions.is_held) and not device.capture_node.error
        rig.apply(actions.let_go)
        assert own_values(device) == {"gain": 50}


def test_a_refresh_finds_a_control_that_answers_again(bench):
    device = bench.plug(camera(gain=LEVEL | {"fault": "timeout", "occurrences": [1]}))
    assert own_controls(device) == []
    device.refresh()
    assert own_values(device) == {"gain": 50}


def test_a_control_that_has_answered_before_is_tried_again_unasked(bench):
    gain = LEVEL | {"live": True, "fault": "timeout", "stalls": ["GET_CUR"], "occurrences": [2]}
    device = bench.plug(camera(gain=gain), (actions.retry_timeouts_after, 0.1))
    assert own_values(device) == {}
    until(lambda: own_values(device) == {"gain": 50})


def test_a_private_control_that_fails_hides_no_later_one(rig):
    device = rig.plug(hardware.plain(), (actions.fail_query_of, "SPEED", errno.EPROTO))
    names = [control.name for control in own_controls(device)]
    assert "box_speed" not in names and {"white_balance_temperature", "box_head_start"} <= set(names)
    assert "control 0x0098f900" in quirks(device)[0]


def test_a_selector_unit_that_fails_does_not_matter_with_one_input(bench):
    device = bench.plug(camera(), (actions.fail, "g_input", errno.EPROTO))
    assert device.capture_node.error == ""
    capture_once(device)


def test_a_quirk_is_signalled_and_named_again_at_the_next_plug(bench, recorder):
    for plugs in (1, 2):
        device = bench.plug(camera(gain=LEVEL | {"fault": "protocol", "stalls": ["SET_CUR"]}))
        for _ in range(2):
            with pytest.raises(v4l2d.Failed, match="cannot set gain"):
                device.set_controls(gain=1)
        assert recorder.changes(device.capture_node.object_path, "Quirks") == [quirks(device)] * plugs
        assert bench.journal().count(quirks(device)[0]) == plugs
        bench.unplug()


def test_todays_names_work_on_an_older_kernel_and_settings_outlast_the_upgrade(bench):
    device = bench.plug("manual-focus", (actions.relabel_controls, OLDER_LABELS))
    wanted = {"focus_automatic_continuous": False, "auto_exposure": 1}
    assert device.set_controls(wanted) == wanted and remembered(device) == {"exposure_auto": 1, "focus_auto": False}
    bench.unplug()
    bench.plug("manual-focus")
    assert device.get_controls(*wanted) == wanted == remembered(device)
    device.set_controls(auto_exposure=3)
    device.forget_controls("focus_automatic_continuous")
    [stored] = json.loads(bench.state_file.read_text())["devices"].values()
    assert stored["nodes"]["capture0"]["controls"] == {"auto_exposure": 3}


@pytest.mark.parametrize(
    ("sensors", "main", "infrared"),
    [
        (["Z16", "GREY UYVY Y8I"], 1, [1]),
        (["Z16", "GREY UYVY", "YUYV"], 2, [1]),
        (["Z16 Y10 GREY", "YUYV Y16"], 1, []),
        (["Z16", "GREY", "GREY Y16", "MJPG YUYV"], 3, [1, 2]),
        (["GREY Y10", "YUYV"], 1, [0]),
        (["Z16", "YUYV GREY"], 1, []),
        (["GREY", "GREY"], 0, []),
    ],
)
def test_colour_goes_before_infrared_and_that_before_depth(bench, sensors, main, infrared):
    functions = [
        {"formats": [{"fourcc": name, "sizes": {f"{640 - 16 * number}x480": [30]}} for name in names.split()]}
        for number, names in enumerate(sensors)
    ]
    device = bench.plug({"functions": functions})
    assert device.capture_node.name == f"capture{main}"
    assert [node.name for node in device.nodes if node.infrared] == [f"capture{number}" for number in infrared]


@pytest.mark.parametrize(("minor", "names"), [(11, ["asyncio"]), (12, ["asyncio", "edid"])])
def test_the_asyncio_bit_is_also_edid_on_kernels_that_define_it(rig, minor, names):
    device = rig.plug(replace(hardware.plain(flags=0x02000000), version=6 << 16 | minor << 8))
    assert device.nodes[0].capabilities == names and set(device.capabilities) == {*names, "device-caps"}


class TestASleepingCamera:
    @pytest.fixture
    def device(self, rig, bench):
        device = bench.plug(camera(gain=LEVEL), (actions.autosuspend, 1.5), linux="7.0")
        until(lambda: rig.apply(actions.is_asleep))
        return device

    def test_stays_asleep_while_another_program_only_opens_it(self, rig, device):
        before = rig.apply(actions.waking_calls)
        rig.apply(actions.open_as_another_program)
        until(lambda: v4l2d.device().in_use == "other")
        rig.apply(actions.close_as_another_program)
        until(lambda: v4l2d.device().in_use == "no")
        assert rig.apply(actions.waking_calls) == before

    def test_is_read_again_when_another_program_has_woken_it(self, bench, device, recorder):
        bench.write_as_another_program({"gain": 3})
        until(lambda: recorder.heard("ControlsChanged", device.object_path) == [[{"gain": 3}]])

    def test_falls_asleep_again_in_a_run_of_passing_opens(self, rig, device):
        def is_asleep_after_an_open():
            rig.apply(actions.open_as_another_program)
            rig.apply(actions.close_as_another_program)
            return rig.apply(actions.is_asleep)

        device.get_controls()
        until(is_asleep_after_an_open)
