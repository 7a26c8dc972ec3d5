"""Recorders that nobody watches: beside each other, within limits, and true to the names of their files."""

import json
import os
import subprocess
import time
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import av
import numpy
import pytest

import v4l2d
from tests.rig import actions, footage
from tests.rig.hardware import webcam
from tests.support.bus import running
from tests.support.commands import ctl, ctl_json, run
from tests.support.footage import as_bytes, jpeg_of, numbered, to_rgb, to_ycbcr, video_of
from tests.support.frames import BARS, assert_bars, decode
from tests.support.waiting import until
from v4l2d.cli.recording.progress import Progress
from v4l2d.kernel.constants import Colorspace

SMALL = ("-s", "320x240")


def frames_in(name):
    with av.open(str(name)) as clip:
        return sum(1 for _ in clip.decode())


def lines_of(*words):
    return [json.loads(line) for line in ctl(*words).stdout.splitlines()]


@pytest.mark.parametrize(
    "words", ["snapshot -o tl/%04d.jpg", "snapshot -o %Y.jpg", "capture -o %Y.png", "capture -n 2 -o call-%Y.mkv"]
)
def test_a_pattern_never_gives_the_same_name_twice(demo, words):
    first = Path(ctl_json(*words.split(), *SMALL)["file"])
    first.write_text("precious")
    second = ctl_json(*words.split(), *SMALL)["file"]
    assert first.read_text() == "precious" and second > str(first)
    assert_bars(decode(Path(second).read_bytes()))


@pytest.mark.parametrize("words", ["-o out/%04d.jpg", "-o out/%F.jpg", "--segment 0.1 -o out/%H%M%S.mkv"])
def test_two_recorders_in_one_directory_leave_every_frame_that_they_reported(demo, words):
    command = ("v4l2dctl", "capture", "--json", "-t", "1h", *SMALL, *words.split())
    with ExitStack() as stack:
        recorders = [stack.enter_context(running(*command, stdout=subprocess.PIPE)) for _ in range(2)]
        until(lambda: sum(stream.frames > 25 for stream in v4l2d.active_streams()) == 2)
        for recorder in recorders:
            recorder.terminate()
        summaries = [json.load(recorder.stdout) for recorder in recorders]
    assert sorted(summaries[0]["files"] + summaries[1]["files"]) == sorted(map(str, Path("out").iterdir()))
    assert all(sum(map(frames_in, summary["files"])) == summary["frames"] > 0 for summary in summaries)


def test_a_file_that_is_being_recorded_is_refused_to_a_second_recorder(demo):
    with running("v4l2dctl", "capture", "--json", *SMALL, "-o", "clip.raw", stdout=subprocess.PIPE) as first:
        until(lambda: Path("clip.raw").exists() and Path("clip.raw").stat().st_size)
        second = ctl("capture", "-n", 1, "-o", "clip.raw", check=False)
        first.terminate()
        assert json.load(first.stdout)["frames"] * 320 * 240 * 2 == Path("clip.raw").stat().st_size
    assert second.returncode == 1 and "Another program is writing clip.raw" in second.stderr


@pytest.mark.parametrize("name", ["clip.mkv", "clip.mp4", "clip.y4m"])
def test_each_segment_gets_a_line_and_carries_its_start(demo, name):
    began = time.time()
    lines = lines_of("capture", *SMALL, "-n", 12, "--segment", 0.15, "--json-lines", "-o", name)
    starts = [datetime.fromisoformat(line["start"]).timestamp() for line in lines]
    assert len(lines) > 1 and began < starts[0] < starts[-1] < time.time()
    assert sum(line["frames"] for line in lines) == 12 and {line["id"] for line in lines} == {demo.id}
    for line, start in zip(lines, starts, strict=True):
        data = Path(line["file"]).read_bytes()
        assert line["bytes"] == len(data) and line["seconds"] > 0
        with av.open(line["file"]) as clip:
            stored = clip.metadata.get("creation_time")
        if name == "clip.y4m":
            assert b" XSTART=%d\n" % start in data
        else:  # MP4 counts whole seconds.
            assert -0.002 < start - datetime.fromisoformat(stored).timestamp() < (1 if "mp4" in name else 0.002)


def test_a_line_comes_while_the_recording_goes_on_and_a_lost_reader_does_not_end_it(demo):
    command = ("v4l2dctl", "capture", *SMALL, "--segment", 0.1, "--json-lines", "-o", "clip.raw")
    with running(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as recorder:
        assert json.loads(recorder.stdout.readline())["file"] == "clip-0001.raw"
        recorder.stdout.close()
        assert any("The recording goes on" in line for line in recorder.stderr)
        count = len(list(Path().glob("clip-*")))
        until(lambda: len(list(Path().glob("clip-*"))) > count + 1)


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_a_picture_carries_its_time(demo, name):
    saved = ctl_json("snapshot", "-o", name)
    taken = f"{datetime.fromisoformat(saved['start']):%Y:%m:%d %H:%M:%S}"
    data = Path(name).read_bytes()
    assert_bars(decode(data))
    assert taken.encode() in data[:200] and saved["bytes"] == len(data)
    if name == "a.jpg":
        assert f"DateTimeOriginal={taken}" in run("ffprobe", "-show_frames", name).stdout


@pytest.mark.parametrize("words", ["capture -n 12 --segment 0.05 -o a.raw", "snapshot --interval 0.05 -n 5 -o a.jpg"])
def test_limits_keep_the_newest_files_of_the_series_and_all_others(demo, words):
    suffix = words[-4:]
    old, others = Path(f"a-0007{suffix}"), [Path(f"b-0001{suffix}"), Path(f"a-final{suffix}")]
    for path in (old, *others):
        path.write_text("old")
        os.utime(path, (0, 0))
    ctl(*words.split(), *SMALL, "--max-age", "30d")
    kept = sorted(Path().glob("a-0*"))
    assert kept[0].name == f"a-0008{suffix}" and len(kept) > 2
    room = int(2.5 * max(path.stat().st_size for path in kept))
    ctl(*words.split(), *SMALL, "--max-size", f"{room}B")
    left = sorted(Path().glob("a-0*"))
    assert left[0] > kept[-1] and 0 < sum(path.stat().st_size for path in left) <= room
    assert all(path.exists() for path in others)


@pytest.mark.parametrize(
    "words", ["capture -o a.mkv", "capture --copy -o a.mkv", "snapshot --interval 0.1 -o %04d.jpg"]
)
def test_the_latest_picture_is_replaced_whole(demo, words):
    latest, seen = Path("www/latest.jpg"), set()

    def has_changed():
        if latest.exists():
            seen.add(picture := latest.read_bytes())
            assert_bars(decode(picture))
        return len(seen) > 1

    with running("v4l2dctl", *words.split(), *SMALL, "--latest", latest, stdout=subprocess.DEVNULL) as recorder:
        until(has_changed)
        recorder.terminate()
        assert recorder.wait() == 0 and list(latest.parent.iterdir()) == [latest]


def bars():
    return numpy.repeat(numpy.array([BARS] * 240, "u1") * 191, 40, axis=1)


def test_the_latest_picture_of_copied_h264(rig):
    footage.camera_playing(rig, "H264", (320, 240), video_of([bars()] * 4))
    ctl("capture", "--copy", "-n", 3, "-o", "a.h264", "--latest", "latest.jpg")
    assert_bars(decode(Path("latest.jpg").read_bytes()))


def test_a_snapshot_waits_for_its_camera(rig):
    with running("v4l2dctl", "snapshot", "--wait", "-o", "a.jpg") as snapshot:
        until(lambda: "socket:" in run("ls", "-l", f"/proc/{snapshot.pid}/fd", check=False).stdout)
        rig.plug(webcam())
        assert snapshot.wait() == 0
    assert_bars(decode(Path("a.jpg").read_bytes()))


def test_dropped_frames_give_a_warning_off_a_terminal(rig):
    rig.plug(webcam(), (actions.number_frames, (1, 0, 0)))
    result = ctl("capture", *SMALL, "-n", 10, "-o", "a.mkv")
    assert "frames were dropped. --copy" in result.stderr


@pytest.mark.parametrize(("step", "warnings"), [(1, 0), (1.02, 0), (3, 2)])
def test_the_warning_comes_early_and_then_every_ten_minutes(capsys, step, warnings):
    progress = Progress(SimpleNamespace(fps=30))
    for sequence in (int(count * step) for count in range(int(30 * 700 / step))):
        progress.count(sequence, sequence * 10**9 // 30)
    assert capsys.readouterr().err.count("dropped") == warnings


@pytest.mark.parametrize(("name", "codec"), [("a.h264", "h264"), ("a.mjpeg", "mjpeg")])
def test_a_file_holds_what_its_name_says(demo, name, codec):
    assert ctl("capture", *SMALL, "-n", 3, "-o", name).stderr == ""
    with av.open(name, format=codec) as clip:
        assert_bars([frame.to_ndarray(format="rgb24") for frame in clip.decode()][2])


def test_a_raw_name_chooses_its_format(demo):
    ctl("capture", *SMALL, "-n", 1, "-o", "a.rgb")
    assert_bars(numpy.fromfile("a.rgb", "u1").reshape(240, 320, 3))


@pytest.mark.parametrize(
    ("words", "way_out"),
    [
        ("capture --copy -o a.h264", "Name it .mkv"),
        ("capture -n 1 --format yuyv -o a.mjpeg", "Name it .mkv"),
        ("capture -n 1 -o a.hevc", "MJPG"),
        ("capture -o a.m4v", ".mkv, .mp4"),
        ("capture -o a.mkv --max-age 1d", "--segment"),
        ("snapshot -o a.jpg --max-size 1G", "%04d"),
        ("snapshot -o a.%04d.jpg --max-size 500", "500M"),
        ("capture -o a.mkv --latest a.png", "latest.jpg"),
        ("snapshot -o a.jpg --latest ./a.jpg", "another name"),
        ("capture -o a.mkv --json --json-lines", "leave out --json"),
        ("snapshot -o . --interval 1", "name of a file"),
    ],
)
def test_what_cannot_be_done_is_refused_before_a_file_is_made(demo, words, way_out):
    result = ctl(*words.split(), check=False)
    assert result.returncode and way_out in result.stderr and not list(Path().glob("a.*"))


def test_bt709_keeps_its_colours_in_files_that_cannot_name_a_matrix(rig):
    ycbcr = to_ycbcr(bars(), "bt709")
    frame = numpy.stack([ycbcr[..., 0], ycbcr[:, ::2, 1:].reshape(240, 320)], axis=2)
    footage.camera_playing(rig, "YUYV", (320, 240), [bytes(as_bytes(frame))], colorspace=Colorspace.REC709)
    assert ctl_json("capture", "-n", 1, "-o", "a.y4m", "--latest", "a.jpg")["format"]["encoding"] == "bt709"
    planes = numpy.frombuffer(Path("a.y4m").read_bytes().partition(b"FRAME\n")[2], "u1")
    chroma = planes[320 * 240 :].reshape(2, 120, 160).repeat(2, axis=1).repeat(2, axis=2)
    assert_bars(to_rgb(numpy.dstack([planes[: 320 * 240].reshape(240, 320), *chroma]), "bt601"), tolerance=4)
    assert_bars(decode(Path("a.jpg").read_bytes()), tolerance=5)


@pytest.mark.parametrize("words", ["--copy -o a.mkv", "--copy -o a.mjpeg", "-o a.jpg"])
def test_a_recording_does_not_begin_with_a_torn_jpeg(rig, words):
    whole = jpeg_of(numbered(1))
    torn = whole[: len(whole) // 3] + whole[-40:]
    footage.camera_playing(rig, "MJPG", (320, 240), [torn, torn, *[whole] * 200])
    summary = ctl_json("capture", "-n", 3, *words.split())
    assert summary["frames"] == sum(map(frames_in, summary["files"])) == 3
    assert numpy.array_equal(decode(Path(summary["file"]).read_bytes()), decode(whole))
