"""The viewer as a desktop app."""

import os
import shlex
import signal
import sys

import av
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PySide6.QtCore import Qt
from PySide6.QtGui import QImage
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QMessageBox

import v4l2d
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.bus import running
from tests.support.commands import BIN, CHECKOUT, run
from tests.support.frames import assert_bars
from tests.support.viewer import app as app
from tests.support.waiting import until
from v4l2d.viewer.recorder import clock_text


@pytest.fixture
def camera(rig, app):
    device = rig.plug(webcam())
    app.shows(640, 480)
    return device


def recorders():
    return [stream for stream in v4l2d.active_streams() if stream.client_name == "v4l2d-recorder"]


def record(app):
    app.press("Ctrl+Shift+R")
    app.until(lambda: ":" in app.window.picture.recording and recorders()[0].frames > 10)


def assert_recorded(directory, width=640):
    [path] = directory.iterdir()
    with av.open(path) as video:
        frames = [frame.to_ndarray(format="rgb24") for frame in video.decode()]
    assert frames[0].shape[1] == width
    assert_bars(frames[-1])


def test_pause_turns_the_camera_off_and_nothing_else_turns_one_on(rig, app, camera):
    app.press("Space")
    app.until(lambda: not rig.apply(actions.is_streaming) and "The camera is off" in app["usage"].text())
    assert "Paused" in app.window.picture.notice and app["pause"].text() == "Resume"
    assert not app["record"].isEnabled() and not app["take-snapshot"].isEnabled()
    v4l2d.set_blocked(True)
    v4l2d.set_blocked(False)
    rig.plug(webcam(2, "B2", "Other"), (actions.log_starts,), place="b")
    app.until(lambda: len(app.cameras()) == 2)
    app.press("Ctrl+PgDown")
    app.choose("size", "320 × 240")
    app.enter("alias", "other")  # Requests go in order, so a capture would have begun by its end.
    app.says("The alias of Other")
    assert rig.apply(actions.starts, place="b") == [] and not v4l2d.active_streams()
    app.click("pause")
    app.shows(320, 240)


def test_a_recording_has_the_chosen_size_and_pause_ends_it(app, camera, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "100%d"))
    app.choose("size", "320 × 240")
    app.shows(320, 240)
    record(app)
    app.until(lambda: "This recording" in app["usage"].text())
    assert not app["size"].isEnabled() and app["record"].text() == "Stop Recording"
    app.press("Ctrl+P")
    app.says("Saved")
    assert_recorded(home / "Videos", 320)
    assert app["size"].isEnabled() and not app.window.picture.recording
    app.until(lambda: not v4l2d.active_streams())


@pytest.mark.parametrize("end", ["stop", "quit", "unplug"])
def test_a_recording_is_kept_however_it_ends(rig, app, camera, tmp_path, end):
    record(app)
    {"stop": lambda: app.click("record"), "quit": lambda: app.press("Ctrl+Q"), "unplug": rig.unplug}[end]()
    app.until(lambda: not app.window.picture.recording)
    assert app.window.isVisible() == (end != "quit")
    assert_recorded(tmp_path / "Videos")


def test_a_recording_that_fails_says_why(app, camera, tmp_path):
    (tmp_path / "Videos").touch()
    app.click("record")
    app.fails_with("Cannot record into")
    assert not app["record"].isChecked()
    (tmp_path / "Videos").unlink()
    record(app)
    os.kill(recorders()[0].client_pid, signal.SIGKILL)
    app.fails_with("was killed. What was recorded is in")
    v4l2d.set_rule("v4l2d-recorder", "", "deny")
    app.click("record")
    app.fails_with("Nothing was recorded")
    assert "rule" in app["failure"].text()


def test_a_killed_viewer_leaves_no_recorder_running(rig, tmp_path):
    rig.plug(webcam())
    program = """
from tests.support.viewer import viewer
with viewer() as app:
    app.click("record")
    app.until(lambda: False)"""
    with running(sys.executable, "-c", program, cwd=CHECKOUT, env=os.environ | {"HOME": str(tmp_path)}) as process:
        until(lambda: recorders() and recorders()[0].frames > 10)
        process.kill()
        until(lambda: not v4l2d.active_streams())


def test_the_alias_goes_both_ways_and_a_bad_one_changes_nothing(app, camera):
    app.press("F2")
    assert app["alias"].hasFocus()
    app.enter("alias", "<b>стол [*]")
    app.until(lambda: app.cameras() == ["<b>стол [*] (HD Webcam)"])
    app.until(lambda: app.window.windowHandle().title() == "<b>стол [*] - Camera Viewer")
    app.enter("alias", "a/b")
    app.fails_with("slash")
    app.until(lambda: app["alias"].text() == v4l2d.device().alias == "<b>стол [*]")
    camera.set_alias("desk")
    app.until(lambda: app["alias"].text() == "desk")
    app.enter("alias", "")
    app.says("has no alias")
    assert v4l2d.device().alias == "" and not app["failure"].isVisible()


def test_news_from_the_daemon_leaves_the_selected_alias_to_be_typed_over(app, camera):
    camera.set_alias("old")
    app.until(lambda: app["alias"].text() == "old")
    app.press("F2")
    camera.save_preset("day")
    app.until(lambda: app["preset"].currentText() == "day")
    QTest.keyClicks(app["alias"], "new\r")
    app.says("The alias of")
    assert v4l2d.device().alias == "new"


def test_presets_are_saved_applied_replaced_and_deleted(app, camera):
    app["contrast"].setValue(7)
    app.until(lambda: camera.get_controls("contrast") == {"contrast": 7})
    app.enter("preset-name", "<i>Évening")
    app.until(lambda: app["preset"].currentText() == "<i>Évening" and not app["preset-name"].text())
    camera.set_controls(contrast=90)
    camera.save_preset("day")
    for name, contrast in (("<i>Évening", 7), ("day", 90)):
        app.choose("preset", name)
        app.click("apply-preset")
        app.until(lambda contrast=contrast: app["contrast"].value() == contrast)
    app.enter("preset-name", "x" * 99)
    app.fails_with("64")
    assert app["preset-name"].text() == "x" * 99
    app.enter("preset-name", "DAY")
    assert "Replace the preset “day”" in app.confirm()
    app.until(lambda: not app["preset-name"].text())
    app.choose("preset", "<i>Évening")
    app.click("delete-preset")
    assert "<i>Évening" in app.confirm()
    app.until(lambda: app["preset"].count() == len(v4l2d.device().presets) == 1)


def test_what_was_begun_for_one_camera_never_reaches_the_next(rig, app, camera):
    other = rig.plug(webcam(2, "B2", "Other"), place="b")
    for device in (camera, other):
        device.save_preset("day")
    app.until(app["delete-preset"].isVisible)
    app["alias"].insert("half typed")
    app.click("delete-preset")
    rig.unplug("a")
    app.until(lambda: app.window.windowTitle().startswith("Other"))
    assert not app["alias"].text() and not any(box.isVisible() for box in app.window.findChildren(QMessageBox))
    assert (v4l2d.device().alias, v4l2d.device().presets) == ("", ["day"])


def test_the_sharing_switch_goes_both_ways(app, camera):
    app.choose("sharing", "As a second camera")
    app.until(lambda: app["sharing-status"].isVisible() and v4l2d.device().sharing == "on")
    app.until(lambda: app["sharing-status"].text() == v4l2d.device().sharing_error)
    app.choose("sharing", "On, in place")
    assert app["sharing"].currentText() == "As a second camera" and "PipeWire" in app.confirm()
    app.until(lambda: app["sharing"].currentText() == "On, in place" and v4l2d.device().sharing == "in-place")
    camera.set_sharing("off")
    app.until(lambda: app["sharing"].currentText() == "Off" and not app["sharing-status"].isVisible())
    app.click("loopback")
    app.fails_with("loopback")
    app.until(lambda: not app["loopback"].isChecked())


def test_a_blocked_camera_says_so_and_has_a_button_that_unblocks_it(rig, app, camera):
    other = rig.plug(webcam(2, "B2", "Other"), place="b")
    app.click("block")
    app.until(lambda: app.window.picture.notice.startswith("This camera is blocked"))
    assert v4l2d.device(camera.id).blocked and not v4l2d.device(other.id).blocked
    assert not app["summary"].text() and not app["record"].isEnabled() and not app["take-snapshot"].isEnabled()
    v4l2d.set_blocked(True)
    app.until(lambda: app.window.picture.notice.startswith("All cameras are blocked") and app["block-all"].isChecked())
    app.click("remedy")
    app.until(lambda: app.window.picture.notice.startswith("This camera is blocked"))
    app.click("remedy")
    app.shows(640, 480)
    assert not (app["remedy"].isVisible() or app["block"].isChecked() or v4l2d.is_blocked())


def test_a_watcher_can_be_stopped_and_denied_and_the_rule_removed(app, camera):
    with running("v4l2dctl", "capture", "-o", os.devnull) as watcher:
        app.click_named("Stop v4l2dctl")
        app.until(lambda: watcher.poll() is not None and "v4l2dctl" not in app["usage"].text())
    assert v4l2d.list_rules() == []
    with running("v4l2dctl", "capture", "-o", os.devnull) as watcher:
        app.click_named("Deny v4l2dctl")
        assert "Deny “v4l2dctl”" in app.confirm()
        app.until(lambda: watcher.poll() and app["rules"].text().startswith("v4l2dctl\nDenied this camera"))
    assert [stream.client_pid for stream in v4l2d.active_streams()] == [os.getpid()]
    app.click_named("Remove v4l2dctl")
    app.until(lambda: not v4l2d.list_rules() and not app["rules"].text())


def test_it_says_who_else_is_watching(rig, app, camera):
    with running("v4l2dctl", "capture", "-o", os.devnull):
        app.until(lambda: app.window.picture.watchers == "Also watching: v4l2dctl")
    app.until(lambda: not app.window.picture.watchers)
    app.click("pause")
    app.until(lambda: "Nobody" in app["usage"].text())
    rig.apply(actions.open_as_another_program)
    app.until(lambda: "without v4l2d" in app["usage"].text())


def test_full_screen_shows_only_the_picture_and_keeps_the_shortcuts(app, camera, tmp_path):
    app.press("F11")
    app.until(lambda: app.window.isFullScreen() and app.window.picture.size() == app.window.size())
    app.press("Ctrl+S")
    app.until(lambda: "Saved" in app.window.picture.caption)
    app.press("Esc")
    app.until(lambda: not app.window.isFullScreen() and app["settings"].isVisible())
    app.press("F9")
    assert not app["settings"].isVisible() and app["record"].isVisible()
    QTest.mouseDClick(app.window.picture, Qt.MouseButton.LeftButton)
    app.until(app.window.isFullScreen)


def test_the_installed_launcher_is_valid_and_opens_the_viewer(demo, tmp_path):
    theme = tmp_path / "root/usr/share/icons/hicolor"
    (theme / "scalable/apps").mkdir(parents=True)
    os.utime(theme, (0, 0))
    run(BIN / "v4l2d", "install", "--destdir", "root")
    launcher = tmp_path / "root/usr/share/applications/org.v4l2d.Viewer.desktop"
    assert run("desktop-file-validate", launcher).stdout == ""
    entry = dict(line.split("=", 1) for line in launcher.read_text().splitlines()[1:])
    assert QImage(theme / f"scalable/apps/{entry['Icon']}.svg").width() == 128 and theme.stat().st_mtime > 0
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path)}
    with running(*shlex.split(entry["Exec"]), env=environment):
        until(lambda: [stream.client_name for stream in v4l2d.active_streams()] == ["v4l2d-viewer"])
    run(BIN / "v4l2d", "uninstall", "--destdir", "root")
    assert not list(tmp_path.glob("root/**/org.v4l2d.Viewer.*"))


@given(st.floats(0, 1e7))
def test_the_clock_reads_back_as_whole_seconds(seconds):
    parts = [int(part) for part in clock_text(seconds).split(":")][::-1]
    assert sum(part * 60**place for place, part in enumerate(parts)) == int(seconds) and max(parts[:2]) < 60
