import os
import re

import pytest
from PySide6.QtCore import QPoint, QPointF, Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QLabel, QListWidget, QSlider, QWidget

import v4l2d
from tests.rig import actions
from tests.rig.hardware import DEMO, profile, webcam
from tests.rig.outages import NO_AUTO_START, overheard_calls, stop
from tests.support.bus import running
from tests.support.commands import ctl
from tests.support.frames import assert_bars, decode
from tests.support.viewer import app as app

WIDE_SIZES = {size: [30, 15] for size in ("640x360", "1280x720", "1920x1080")}
WIDE_WEBCAM = profile({"name": "Wide", "functions": [{"formats": [{"fourcc": "YUYV", "sizes": WIDE_SIZES}]}]})


def test_the_list_and_the_picture_follow_hotplug(rig, app):
    app.until(lambda: "No camera" in app.window.picture.notice)
    rig.plug(DEMO, place="a")
    app.shows(1280, 720)
    assert app.window.picture.image.pixelColor(880, 100).getRgb()[:3] == pytest.approx((191, 0, 0), abs=4)
    rig.plug(webcam(name="<b>Webcam"), place="b")
    app.until(lambda: app.cameras() == ["<b>Webcam", "Demo Camera"])
    app.window.findChild(QListWidget).setCurrentRow(0)
    app.shows(640, 480)
    rig.unplug("b")
    app.shows(1280, 720)
    rig.plug(webcam(name="<b>Webcam"), place="b")
    app.shows(640, 480)
    assert app.until(lambda: len(v4l2d.active_streams()) == 1)


def test_a_chosen_mode_is_the_cameras(demo, app):
    app.shows(1280, 720)
    for name, text in (("format", "Motion-JPEG"), ("rate", "15 fps"), ("size", "320 × 240")):
        app.choose(name, text)
    app.shows(320, 240)
    app.until(lambda: v4l2d.device().mode == {"format": "MJPG", "width": 320, "height": 240, "fps": 15})
    app.choose("format", "Automatic")
    app.until(lambda: [stream.format.format for stream in v4l2d.active_streams()] == ["XR24"])


def test_it_shows_the_cameras_mode_and_each_clients(demo, app):
    app.shows(1280, 720)
    with running("v4l2dctl", "capture", "--size", "320x240", "--fps", 5, "--format", "grey", "-o", os.devnull):
        app.until(lambda: re.search(r"v4l2dctl\n320 × 240 at [\d.]+ fps", app["usage"].text()))
        camera, own, _ = app["usage"].text().split("\n\n")
    assert camera == "Camera\n1280 × 720 at 30 fps" and own.startswith("This viewer\n1280 × 720 at ")


def test_it_takes_the_size_that_its_window_needs_and_no_stream_while_minimised(rig, app):
    rig.plug(WIDE_WEBCAM)
    app.shows(1280, 720)
    assert v4l2d.device().mode["width"] == 1280
    app.window.resize(1000, 400)
    app.shows(640, 360)
    app.window.showMinimized()
    app.until(lambda: not v4l2d.active_streams())
    app.window.showNormal()
    app.until(v4l2d.active_streams)


def test_it_leaves_the_mode_of_a_running_call_alone(rig, app):
    app.press("Ctrl+P")
    rig.plug(WIDE_WEBCAM)
    with running("v4l2dctl", "capture", "--size", "640x360", "--fps", 15, "-o", os.devnull):
        app.until(lambda: [stream.state for stream in v4l2d.active_streams()] == ["running"])
        app.press("Ctrl+P")
        app.shows(640, 360)
        assert (v4l2d.device().mode["width"], v4l2d.device().mode["fps"]) == (640, 15)


def test_an_open_window_does_not_start_a_stopped_daemon(rig, demo, app):
    app.shows(1280, 720)
    with overheard_calls() as calls:
        stop(rig, "terminate")
        app.until(lambda: "not running" in app.window.picture.notice)
        assert {call.flags & NO_AUTO_START for call in calls() if call.destination == "org.v4l2d"} == {NO_AUTO_START}


def test_controls_go_both_ways(demo, app):
    for position in range(60, 85):
        app["brightness"].setValue(position)
    app.choose("power_line_frequency", "60 Hz")
    assert not app["white_balance_temperature"].isEnabled()
    app.click("white_balance_automatic")
    app.until(app["white_balance_temperature"].isEnabled)
    app.until(lambda: list(demo.get_controls("brightness", "power_line_frequency").values()) == [20, 2])
    demo.set_controls(contrast=7)
    app.until(lambda: app["contrast"].value() == 7)
    app.click("reset-controls")
    assert app.until(lambda: app["contrast"].value() == 50)


def test_a_half_typed_value_outlasts_other_changes_and_a_refused_one_gives_way(demo, app):
    app.focus("note").selectAll()
    QTest.keyClicks(app["note"], "half")
    demo.set_controls(contrast=7)
    app.until(lambda: app["contrast"].value() == 7)
    QTest.keyClicks(app["note"], " typed\r")
    app.until(lambda: demo.get_controls("note") == {"note": "half typed"})
    app.enter("note", "x" * 32)
    app.fails_with("0 to 31 bytes")
    app.until(lambda: app["note"].text() == "half typed")


def test_controls_are_grouped_and_each_switch_stands_above_its_value(demo, app):
    app.until(app["white_balance_temperature"].isVisible)
    titles = [each for each in app.window.findChildren(QLabel) if each.font().bold()]
    editors = [each for control in demo.controls() if (each := app.window.findChild(QWidget, control.name))]
    QTest.qWait(1)  # Lets the layout place them.
    shown = sorted(titles + editors, key=lambda each: each.mapTo(app.window, QPoint()).y())
    order = " ".join(each.objectName() or each.text() for each in shown if app["settings"].isAncestorOf(each))
    assert "Colour white_balance_automatic white_balance_temperature" in order
    assert "Framing horizontal_flip vertical_flip rotate digital_zoom" in order


def test_a_quarter_turn_shows_the_picture_upright(demo, app):
    app.shows(1280, 720)
    app.choose("rotate", "A quarter turn right")
    app.until(lambda: app.window.picture.image.height() > app.window.picture.image.width())
    assert demo.get_controls("rotate") == {"rotate": 90}


def test_the_wheel_scrolls_the_panel_and_changes_nothing(demo, app):
    app.shows(1280, 720)
    pane, before = app["settings"], demo.get_controls()
    bar = pane.verticalScrollBar()
    for name in ("brightness", "power_line_frequency", "input"):
        app[name].setFocus()
        app.until(bar.maximum)
        bar.setValue(0)
        pane.ensureWidgetVisible(app[name])
        start, place = bar.value(), app[name].mapTo(app.window, app[name].rect().center())
        QTest.wheelEvent(app.window.windowHandle(), QPointF(place), QPoint(0, -120))
        app.until(lambda start=start: bar.value() > start)
    app["contrast"].setValue(7)  # Edits go in order, so any other would have come by now.
    stored = app.until(lambda: [each.name for each in demo.controls() if each.remembered is not None])
    assert stored == ["contrast"] and demo.get_controls() == before | {"contrast": 7} and v4l2d.device().input == 0


def test_a_camera_with_speeds_gets_buttons_that_move_it_one_step(rig, app):
    rig.plug(profile("moving-defaults"))
    app.until(app["move-right"].isVisible)
    sliders = [slider.objectName() for slider in app.window.findChildren(QSlider)]
    assert sliders == ["digital_zoom", "digital_pan", "digital_tilt", "brightness"]
    assert app["move-in"].isVisible() and not app["move-near"].isVisible()
    app.click("move-right")
    expected = ["set pan_tilt_speed [1, 20, 0, 0]", "set pan_tilt_speed [0, 0, 0, 0]"]
    app.until(lambda: [line for line in rig.apply(actions.camera_log) if line.startswith("set")] == expected)


def test_a_dragged_rectangle_crops(demo, app):
    app.shows(1280, 720)
    assert not app["crop"].isVisible() and not app["reset-crop"].isVisible()
    app.choose("input", "TV")
    app.shows(720, 576)
    app.click("crop")
    area = app.window.picture.picture_area()
    QTest.mousePress(app.window.picture, Qt.MouseButton.LeftButton, pos=area.center().toPoint())
    QTest.mouseRelease(app.window.picture, Qt.MouseButton.LeftButton, pos=app.window.picture.rect().bottomRight())
    app.until(lambda: app.window.picture.image.width() < 400 and not app.window.picture.image.isNull())
    assert v4l2d.device().crop.current == pytest.approx((360, 288, 360, 288), abs=4)
    app.click("reset-crop")
    app.shows(720, 576)


def test_the_snapshot_button_saves_a_picture(demo, app, tmp_path):
    app.shows(1280, 720)
    app.click("take-snapshot")
    app.until(lambda: "Saved" in app.window.statusBar().currentMessage())
    [saved] = (tmp_path / "Pictures").iterdir()
    assert_bars(decode(saved.read_bytes()))


def test_it_outlasts_the_kill_switch_and_a_restart_of_the_daemon(rig, demo, app):
    app.shows(1280, 720)
    v4l2d.set_blocked(True)
    app.until(lambda: "blocked" in app.window.picture.notice)
    v4l2d.set_blocked(False)
    app.shows(1280, 720)
    rig.restart(a=webcam())
    app.shows(640, 480)
    assert app.cameras() == ["HD Webcam"]


def test_without_a_screen_it_says_what_to_do_instead(demo):
    environment = {key: value for key, value in os.environ.items() if "DISPLAY" not in key and "QT_" not in key}
    assert "v4l2dctl snapshot" in ctl("view", check=False, env=environment).stderr
