"""`v4l2dctl capture` reports the times for which it has no frames."""

import json
import subprocess
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import pytest

import v4l2d
from tests.rig.hardware import DEMO
from tests.rig.outages import stop
from tests.support.bus import running
from tests.support.waiting import until
from v4l2d.cli.recording.progress import Progress


@contextmanager
def recording(transport):
    command = ("v4l2dctl", "capture", "--reconnect", "--width", 320, "--transport", transport, "-o", "raw", "--json")
    with running(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as recorder:
        until(Path("raw").exists)
        yield recorder


def await_line(recorder, words):
    assert any(words in line for line in recorder.stderr)


def summary_of(recorder):
    recorder.terminate()
    summary = json.load(recorder.stdout)
    assert recorder.wait() == 0
    return summary


@pytest.mark.parametrize("transport", ["shared", "pipe"])
def test_a_block_and_a_daemon_that_never_returns_are_reported(rig, demo, transport):
    with recording(transport) as recorder:
        v4l2d.set_blocked(True)
        await_line(recorder, "access to the camera is blocked")
        v4l2d.set_blocked(False)
        await_line(recorder, "Frames are back")
        stop(rig, "terminate")
        await_line(recorder, "waits for the camera or for v4l2d")
        summary = summary_of(recorder)
        await_line(recorder, "Frames never came back")
    gaps = summary["gaps"]
    assert [(gap["cause"], gap["resumed"]) for gap in gaps if gap["cause"] != "silent"] == [
        ("blocked", True),
        ("waiting", False),
    ]
    assert gaps[-1]["start"] == summary["seconds"] and all(gap["seconds"] > 0 for gap in gaps)
    assert summary["gap_seconds"] == pytest.approx(sum(gap["seconds"] for gap in gaps))


def test_a_restart_is_reported(rig, demo):
    with recording("shared") as recorder:
        stop(rig, "kill")
        await_line(recorder, "waits for the camera or for v4l2d")
        rig.start(a=DEMO)
        await_line(recorder, "Frames are back")
        assert ("waiting", True) in [(gap["cause"], gap["resumed"]) for gap in summary_of(recorder)["gaps"]]


@pytest.mark.parametrize(
    ("fps", "frames", "gaps"),
    [
        (10, [(0, 0), (1, 0.1), (2, 0.9)], []),
        (10, [(0, 0), (1, 0.1), (2, 3.1), (3, 3.2)], [(0.1, 3.0)]),
        (10, [(0, 0), (1, 0.1), (31, 3.1)], []),
        (0.2, [(0, 0), (1, 5), (2, 10)], []),
        (30, [(0, 0), (1, 2), (2, 4), (3, 6)], [(0, 2.0)]),
    ],
    ids=["a short pause", "a long pause", "dropped frames", "a slow mode", "a long exposure, reported once"],
)
def test_a_running_stream_has_a_gap_when_it_falls_silent(fps, frames, gaps):
    progress = Progress(SimpleNamespace(fps=fps))
    for sequence, seconds in frames:
        progress.count(sequence, round(seconds * 1e9))
    assert [(gap.start, gap.seconds) for gap in progress.gaps] == gaps


def test_a_silent_end_is_a_gap():
    progress = Progress(SimpleNamespace(fps=30))
    progress.count(0, 0)
    progress.note_idle("running", 2 * 10**9)
    progress.finish(5 * 10**9)
    assert [*map(asdict, progress.gaps)] == [{"start": 0, "cause": "silent", "seconds": 5, "resumed": False}]


def test_a_recording_with_no_frame_says_so(capsys):
    progress = Progress(SimpleNamespace(fps=30))
    progress.note_idle("waiting", 10**9)
    progress.finish(10**9)
    assert "nothing was recorded" in capsys.readouterr().err
