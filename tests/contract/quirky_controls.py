"""Webcams with odd controls. Both tiers run these: on the simulated driver, and on uvcvideo.

Each gives a `bench` with `plug(profile)`, `unplug()`, `camera_log()`, `journal()`, `write_as_another_program(values)`,
`stop_daemon()`, `start_daemon()` and `state_file`.
"""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import v4l2d
from tests.support.bus import running
from tests.support.commands import BIN, ctl
from tests.support.controls import own_controls, own_values
from tests.support.waiting import until

PAN_TILT = {"min": [-360000, -180000], "max": [360000, 180000], "step": 3600, "live": True}
SPEEDS = {"min": [0, 1, 0, 1], "max": [0, 160, 0, 120], "default": [0, 20, 0, 20], "value": 0, "live": True}
LEVEL = {"max": 100, "default": 50}
AT_REST = "set pan_tilt_speed [0, 0, 0, 0]"


def camera(**controls):
    return {"functions": [{"formats": [{"fourcc": "MJPG", "sizes": {"320x240": [15]}}], "controls": controls}]}


def writes(bench):
    return [line for line in bench.camera_log() if line.startswith(("set", "refuse"))]


def failures(bench):
    return [line for line in bench.camera_log() if line.startswith("fail")]


def remembered(device):
    return {control.name: control.remembered for control in device.controls() if control.remembered is not None}


def quirks(device):
    return v4l2d.device(device.id).capture_node.quirks


def capture_once(device):
    with device.capture(native=True) as stream:
        assert stream.read(60)


class Actions:
    def test_a_reset_stops_the_motors_and_starts_none(self, bench):
        device = bench.plug("moving-defaults")
        ctl("controls", "--reset")
        assert writes(bench) == []
        device.set_controls(brightness=7, pan_speed=30, zoom_continuous=5)
        device.reset_controls()
        assert own_values(device) == {"brightness": 50, "zoom_continuous": 0, "pan_speed": 0, "tilt_speed": 0}

    def test_a_speed_is_neither_remembered_nor_replayed(self, bench):
        device = bench.plug("moving-defaults")
        assert device.set_controls(brightness=7, pan_speed=30) == {"brightness": 7, "pan_speed": 30}
        assert remembered(device) == {"brightness": 7} and "speed" not in bench.state_file.read_text()
        bench.unplug()
        capture_once(bench.plug("moving-defaults"))
        assert set(writes(bench)) == {"set brightness [7]"}

    def test_speeds_that_the_first_release_stored_are_not_replayed(self, bench):
        device = bench.plug("moving-defaults")
        device.set_controls(brightness=1)
        bench.unplug()
        bench.stop_daemon()
        stored = {"capture0": {"controls": {"pan_speed": 20, "brightness": 7, "zoom_continuous": 100}}}
        bench.state_file.write_text(json.dumps({"format": 1, "devices": {device.id: {"nodes": stored}}}))
        bench.start_daemon()
        capture_once(bench.plug("moving-defaults"))
        assert set(writes(bench)) == {"set brightness [7]"} and remembered(device) == {"brightness": 7}

    def test_a_reset_writes_no_speed_where_the_driver_would_round_zero_up(self, bench):
        device = bench.plug(camera(zoom_continuous={"min": [0, 0, 1], "max": [0, 0, 7], "value": [1, 0, 3]}))
        device.reset_controls()
        with pytest.raises(v4l2d.NotSupported, match="1 to 7 for zoom_continuous, and no such value stops it"):
            device.move("in")
        assert writes(bench) == []

    def test_one_speed_keeps_the_other_only_while_that_motor_runs(self, bench):
        device = bench.plug("moving-defaults")
        device.set_controls(pan_speed=30)
        device.set_controls(tilt_speed=9)
        assert writes(bench)[-1] == "set pan_tilt_speed [1, 30, 1, 9]"
        bench.write_as_another_program({"pan_speed": 0})
        device.set_controls(tilt_speed=0)
        assert writes(bench)[-1] == AT_REST


class Steps:
    def test_a_step_runs_the_motors_and_ends_at_rest(self, bench):
        device = bench.plug("moving-defaults")
        ctl("move", "right", "up")
        assert writes(bench) == ["set pan_tilt_speed [1, 20, 1, 20]", AT_REST]
        device.move("in", speed=0.5, seconds=0.01)
        assert writes(bench)[2:] == ["set zoom_continuous [1, 0, 50]", "set zoom_continuous [0, 0, 0]"]
        device.set_controls(tilt_speed=5)
        device.move("left")
        assert writes(bench)[5:] == ["set pan_tilt_speed [-1, 1, 0, 0]", AT_REST]
        assert "moves left at a speed of 1 at most" in quirks(device)[0]
        with pytest.raises(v4l2d.NotSupported, match="cannot move out: its driver takes 0 to 100"):
            device.move("right", "out")
        assert len(writes(bench)) == 7

    def test_a_step_ends_when_its_client_is_killed(self, bench):
        bench.plug("moving-defaults")
        with running(BIN / "v4l2dctl", "move", "right", "--seconds", 3):
            until(lambda: writes(bench))
        until(lambda: writes(bench) == ["set pan_tilt_speed [1, 20, 0, 0]", AT_REST])

    @pytest.mark.parametrize("fault", ["busy", "protocol", "timeout"])
    def test_a_stop_that_fails_is_repeated(self, bench, fault):
        device = bench.plug(camera(pan_tilt_speed=SPEEDS | {"fault": fault, "stalls": ["SET_CUR"], "occurrences": [2]}))
        device.move("up")
        assert bench.camera_log()[1:] == ["fail pan_tilt_speed SET_CUR", AT_REST]

    def test_a_step_ends_before_the_daemon_does(self, bench):
        device = bench.plug("moving-defaults")
        with ThreadPoolExecutor() as pool:
            pool.submit(device.move, "right", seconds=5)
            until(lambda: writes(bench))
            bench.stop_daemon()
        assert writes(bench) == ["set pan_tilt_speed [1, 20, 0, 0]", AT_REST]
        bench.start_daemon()


class Pairs:
    def test_pan_and_tilt_that_start_out_of_range_are_set_in_one_write(self, bench):
        device = bench.plug("gimbal-out-of-range")
        ctl("controls", "pan_absolute=3600", "tilt_absolute=-7200")
        assert writes(bench) == ["set pan_tilt_absolute [3600, -7200]"]
        bench.unplug()
        bench.plug("gimbal-out-of-range")
        assert writes(bench) == ["set pan_tilt_absolute [3600, -7200]"]
        assert own_values(device) == {"pan_absolute": 3600, "tilt_absolute": -7200}

    def test_a_reset_brings_both_into_range(self, bench):
        device = bench.plug("gimbal-out-of-range")
        ctl("controls", "--reset")
        assert own_values(device) == {"pan_absolute": 0, "tilt_absolute": 0}

    def test_one_half_is_set_and_restored_while_the_other_is_out_of_range(self, bench):
        device = bench.plug("gimbal-out-of-range")
        assert device.set_controls(tilt_absolute=7200) == {"tilt_absolute": 7200} == remembered(device)
        assert "pan_absolute as 36805668, outside" in " ".join(quirks(device))
        bench.unplug()
        bench.plug("gimbal-out-of-range")
        assert writes(bench) == ["set pan_tilt_absolute [0, 7200]"]

    def test_a_tilt_does_not_cancel_a_pan_that_is_under_way_and_the_targets_are_stored(self, bench):
        device = bench.plug(camera(pan_tilt_absolute=PAN_TILT | {"travel": 600}))
        assert device.set_controls(pan_absolute=180001) == {"pan_absolute": 180000}
        device.set_controls(tilt_absolute=-90000)
        assert device.adjust_controls(pan_absolute=1) == {"pan_absolute": 183600}
        assert writes(bench)[1:] == [f"set pan_tilt_absolute [{pan}, -90000]" for pan in (180000, 183600)]
        assert remembered(device) == {"pan_absolute": 183600, "tilt_absolute": -90000}

    def test_the_arrival_of_a_motor_is_signalled(self, bench, recorder):
        device = bench.plug("travelling-gimbal")
        device.set_controls(zoom_absolute=400)
        until(lambda: [{"zoom_absolute": 400}] in recorder.heard("ControlsChanged", device.object_path))

    def test_one_half_leaves_the_other_where_another_program_put_it(self, bench):
        device = bench.plug(camera(pan_tilt_absolute=PAN_TILT))
        device.set_controls(pan_absolute=180000)
        bench.write_as_another_program({"pan_absolute": 36000})
        device.set_controls(tilt_absolute=3600)
        assert writes(bench)[-1] == "set pan_tilt_absolute [36000, 3600]"

    def test_a_reset_that_fails_says_which_control_and_resets_the_others(self, bench):
        device = bench.plug(camera(contrast=LEVEL, gain=LEVEL | {"value": 9, "stalls": ["SET_CUR"]}, sharpness=LEVEL))
        device.set_controls(contrast=1, sharpness=2)
        result = ctl("controls", "--reset", check=False)
        assert result.returncode == 1 and "did not reset gain (the camera refuses" in result.stderr
        assert own_values(device) == {"contrast": 50, "gain": 9, "sharpness": 50} and remembered(device) == {}


class FaultyControls:
    @pytest.mark.parametrize("fault", ["timeout", "protocol", "busy", "invalid-value", "power"])
    def test_a_control_that_fails_is_the_only_one_missing(self, bench, fault):
        device = bench.plug(camera(brightness=LEVEL, contrast=LEVEL | {"fault": fault}, gain=LEVEL))
        assert [control.name for control in own_controls(device)] == ["brightness", "gain"]
        assert device.set_controls(gain=3) == {"gain": 3}
        capture_once(device)
        device.reset_controls()
        with pytest.raises(v4l2d.NotSupported, match=r"contrast of .* cannot be used"):
            device.set_controls(contrast=1)
        [sentence] = quirks(device)
        assert sentence.startswith("HD Webcam cannot describe contrast") and "v4l2d leaves it out" in sentence
        assert bench.journal().count(sentence) == 1 and not v4l2d.device().capture_node.error
        assert fault != "timeout" or len(failures(bench)) == 1

    @pytest.mark.parametrize("fault", ["timeout", "protocol"])
    def test_a_control_that_cannot_be_read_is_listed_without_a_value(self, bench, fault):
        device = bench.plug(camera(contrast=LEVEL | {"fault": fault, "stalls": ["GET_CUR"]}, gain=LEVEL))
        assert device.set_controls(contrast=1, gain=2) == {"contrast": 1, "gain": 2}
        assert {control.name: control.value for control in own_controls(device)} == {"contrast": None, "gain": 2}
        assert "cannot read contrast" in quirks(device)[0] and (fault != "timeout" or len(failures(bench)) == 1)

    def test_a_remembered_control_that_times_out_delays_no_start(self, bench):
        bench.plug(camera(contrast=LEVEL, gain=LEVEL)).set_controls(contrast=1, gain=2)
        bench.unplug()
        device = bench.plug(camera(contrast=LEVEL | {"fault": "timeout", "stalls": ["SET_CUR"]}, gain=LEVEL))
        capture_once(device)
        capture_once(device)
        assert own_values(device) == {"contrast": 50, "gain": 2} and remembered(device)["contrast"] == 1
        assert len(failures(bench)) == 1 and len(quirks(device)) == 1

    def test_the_first_control_of_each_class_fails_and_the_others_are_listed_in_a_few_requests(self, bench):
        stalling = LEVEL | {"fault": "stall"}
        device = bench.plug(camera(brightness=stalling, contrast=LEVEL, focus_absolute=stalling, zoom_absolute=LEVEL))
        assert [control.name for control in own_controls(device)] == ["contrast", "zoom_absolute"]
        assert len(failures(bench)) < 10

    def test_doctor_and_info_name_each_fault_and_find_no_problem(self, bench):
        device = bench.plug("faulty-controls")
        findings = json.loads(ctl("doctor", "--json", check=False).stdout)  # The emulated USB may be too slow for it.
        quirk_findings = [finding for finding in findings if finding["check"] == "quirk"]
        notes = [finding["message"] for finding in quirk_findings]
        assert all(finding["ok"] for finding in quirk_findings)
        named = [note.split()[4].rstrip(":") for note in notes]
        assert named == ["brightness", "saturation", "gamma", "gain", "focus_absolute"] and notes == quirks(device)
        shown = ctl("info").stdout
        assert all(note in shown for note in notes) and f"note     {notes[0]}" in ctl("doctor", check=False).stdout


class Names:
    def test_the_names_of_older_kernels_work(self, bench):
        device = bench.plug("manual-focus")
        old = {
            "focus_auto": False,
            "exposure_auto": 1,
            "exposure_absolute": 99,
            "white_balance_temperature_auto": False,
        }
        assert device.set_controls(old, focus_absolute=30) == old | {"focus_absolute": 30}
        assert device.get_controls(*old) == old and ctl("controls", "focus_auto").stdout == "focus_auto=off\n"
        capture_once(device)
        expected = {"focus_automatic_continuous": False, "focus_absolute": 30, "exposure_time_absolute": 99}
        assert device.get_controls(*expected) == expected


class Sensors:
    def test_a_depth_cameras_colour_node_is_its_capture_node(self, bench):
        device = bench.plug("depth-camera")
        assert device.id.startswith("usb_8086_0ad3_at_") and device.capture_node.name == "capture2"
        assert [node.name for node in device.nodes if node.infrared] == ["capture1"]


class QuirkyControls(Actions, Steps, Pairs, FaultyControls, Names, Sensors):
    pass
