import errno
import json
import random
import re
import resource
import signal
import struct
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import av
import pytest

import v4l2d
from tests.rig import actions, footage
from tests.rig.hardware import TV_CARD, webcam
from tests.support.bus import running
from tests.support.commands import ctl, ctl_json, run
from tests.support.frames import assert_bars, decode
from tests.support.terminal import on_terminal
from tests.support.waiting import until

CONTAINERS = ["y4m", "mkv", "mp4"]


def probe(path):
    entries = "stream=width,height,r_frame_rate,nb_read_frames"
    result = run("ffprobe", "-v", "error", "-count_frames", "-show_entries", entries, "-of", "json", path)
    [stream] = json.loads(result.stdout)["streams"]
    assert result.stderr == ""
    return stream["width"], stream["height"], stream["r_frame_rate"], int(stream["nb_read_frames"])


@pytest.mark.parametrize("native", ["yuyv", "mjpeg", "rgb24"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_ffprobe_reports_the_size_rate_and_count(rig, demo, container, native):
    rig.apply(actions.jitter)
    ctl("capture", "-o", f"clip.{container}", "--frames", 15, "--size", "320x240", "--fps", 15, "--format", native)
    assert probe(f"clip.{container}") == (320, 240, "15/1", 15)
    assert_bars(decode(Path(f"clip.{container}").read_bytes()))


@pytest.mark.parametrize("container", CONTAINERS)
def test_time_stays_true_when_frames_are_lost(rig, container):
    rig.plug(webcam(), (actions.number_frames, (1, 1, 0, 0)))
    summary = ctl_json("capture", "-o", f"clip.{container}", "--seconds", 1, "--width", 320)
    with av.open(f"clip.{container}") as clip:
        times = [frame.time for frame in clip.decode()]
    assert summary["dropped"] >= summary["frames"] - 2 > 0 and summary["seconds"] < 1
    assert times[-1] - times[0] == pytest.approx(summary["seconds"], abs=0.04)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_file_plays_after_ctrl_c(demo, container):
    with running("v4l2dctl", "capture", "-o", f"clip.{container}", "--width", 320) as recorder:
        until(lambda: any(stream.frames > 20 for stream in v4l2d.active_streams()))
        recorder.send_signal(signal.SIGINT)
        assert recorder.wait() == 0
    assert probe(f"clip.{container}")[3] > 10


def playable_frames(path):
    count = 0
    with av.open(str(path)) as clip, suppress(av.InvalidDataError):
        for _ in clip.decode():
            count += 1
    return count


@pytest.mark.parametrize("flags", [(), ("--copy",)])
@pytest.mark.parametrize("container", ["mkv", "mp4"])
@pytest.mark.parametrize("end", [signal.SIGHUP, signal.SIGKILL])
def test_all_but_the_last_second_plays_after_a_hangup_or_a_kill(demo, container, end, flags):
    with running("v4l2dctl", "capture", "-o", f"clip.{container}", "--width", 320, "--queue", 2, *flags) as recorder:
        [given] = until(lambda: [stream.frames for stream in v4l2d.active_streams() if stream.frames > 50])
        recorder.send_signal(end)
        assert recorder.wait() == (0 if end == signal.SIGHUP else -end)
    assert playable_frames(f"clip.{container}") >= given - 30


def limit_files_to(size):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))}


@pytest.mark.parametrize("name", ["clip.mkv", "clip.mp4", "clip.y4m"])
def test_a_full_disk_gives_one_line_and_a_file_that_plays(demo, name):
    size, flags = (2_000_000, ()) if name.endswith("y4m") else (300_000, ("--copy",))
    result = ctl("capture", "-o", name, "--width", 320, *flags, check=False, **limit_files_to(size))
    assert (result.returncode, result.stderr) == (1, f"v4l2dctl: Cannot write {name}: File too large.\n")
    assert playable_frames(name) > 10


def test_a_snapshot_replaces_its_file_whole_or_not_at_all(demo):
    old, link = Path("pictures/old.jpg"), Path("link.jpg")
    old.parent.mkdir()
    old.write_text("precious")
    old.chmod(0o640)
    link.symlink_to(old)
    result = ctl("snapshot", "-o", link, check=False, **limit_files_to(1000))
    assert "Cannot write link.jpg" in result.stderr and old.read_text() == "precious"
    with old.open() as reader:
        ctl("snapshot", "-o", link)
        assert reader.read() == "precious"
    assert link.is_symlink() and old.stat().st_mode & 0o777 == 0o640 and list(old.parent.iterdir()) == [old]
    assert_bars(decode(old.read_bytes()))


def shape(path):
    entries = "stream=sample_aspect_ratio:frame=interlaced_frame,top_field_first"
    found = json.loads(run("ffprobe", "-v", "error", "-show_entries", entries, "-of", "json", path).stdout)
    frame = found["frames"][0]
    order = ("bottom", "top")[frame["top_field_first"]] if frame["interlaced_frame"] else "none"
    return found["streams"][0]["sample_aspect_ratio"], order


@pytest.mark.parametrize(("standard", "aspect", "order"), [("PAL", "59:54", "top"), ("NTSC", "10:11", "bottom")])
def test_files_of_a_tv_picture_carry_its_pixel_aspect_and_field_order(rig, standard, aspect, order):
    rig.plug(TV_CARD)
    ctl("standard", standard)
    for container in CONTAINERS:
        ctl("capture", "-n", 2, "-o", f"clip.{container}")
        assert shape(f"clip.{container}") == (aspect, order)
        assert_bars(decode(Path(f"clip.{container}").read_bytes()))
    ctl("snapshot", "-o", "still.jpg")
    assert shape("still.jpg")[0] == aspect
    png = ctl("snapshot", "--type", "png", "-o", "-", text=False).stdout  # FFmpeg reads pHYs upside down.
    assert "{1}:{0}".format(*struct.unpack_from(">II", png, png.index(b"pHYs") + 4)) == aspect


@pytest.mark.parametrize("name", ["clip.mkv", "clip.mp4", "clip.raw", "clip-%02d.y4m", "%Y/clip-%H.mkv"])
def test_segments_hold_every_frame_once(demo, name):
    summary = ctl_json("capture", "-o", name, "-s", "320x240", "--fps", 15, "--segment", "400ms", "-t", "0:01.2")
    files = summary["files"]
    counts = [Path(file).stat().st_size / 153_600 if "raw" in name else probe(file)[3] for file in files]
    assert len(set(files)) == 3 and files[0] == summary["file"]
    assert summary["frames"] <= sum(counts) <= summary["frames"] + summary["dropped"] and max(counts) <= 7
    assert re.fullmatch(r"clip-0+1\.\w+|20\d\d/clip-\d\d\.mkv", files[0])


def test_a_series_of_snapshots_overwrites_nothing_and_outlasts_an_unplug(rig):
    rig.plug(webcam())
    Path("shot-0001.jpg").write_text("precious")
    command = ("v4l2dctl", "snapshot", "-o", "shot.jpg", "--interval", "0.5s", "--count", 6, "--json")
    with running(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as series:
        files = [json.loads(series.stdout.readline())["file"]]
        rig.unplug()
        assert "A picture is skipped" in series.stderr.readline()
        rig.plug(webcam())
        files += [json.loads(line)["file"] for line in series.stdout]
        assert series.wait() == 0
    assert files == [f"shot-{number:04}.jpg" for number in range(2, 8)]
    assert Path("shot-0001.jpg").read_text() == "precious"
    assert_bars(decode(Path(files[-1]).read_bytes()))


def test_a_name_takes_the_time_and_keeps_other_percent_signs(demo):
    years = {time.strftime("%Y")}
    name = ctl_json("snapshot", "-o", "100% a%20b %%Y %Y.jpg")["file"]
    assert name in {f"100% a%20b %Y {year}.jpg" for year in years | {time.strftime("%Y")}} and Path(name).exists()


@pytest.mark.parametrize(
    ("words", "files"),
    [
        ("-n 1 -o one.jpg", ["one.jpg"]),
        ("-o one.PNG", ["one.PNG"]),
        ("-n 2 -o two.jpg", ["two-0001.jpg", "two-0002.jpg"]),
        ("-n 2 --format mjpeg -o both.jpg", ["both.jpg"]),
    ],
)
def test_an_images_name_gives_an_image(demo, words, files):
    assert ctl_json("capture", *words.split())["files"] == files
    for name in files:
        assert Path(name).read_bytes().startswith(b"\x89PNG" if "PNG" in name else b"\xff\xd8")
        assert "PNG" in name or name == "both.jpg" or b"\xff\xc4" in Path(name).read_bytes()  # Huffman tables.
        assert_bars(decode(Path(name).read_bytes()))


@pytest.mark.parametrize("words", ["capture -n 5 -s 320x240 -o {}.mkv", "snapshot -o {}.jpg"])
def test_a_higher_quality_gives_a_larger_file(rig, words):
    footage.camera_playing(rig, "YUYV", (320, 240), [random.Random(1).randbytes(320 * 240 * 2)])
    levels = ("5", "medium", "best")
    files = [ctl_json(*words.format(level).split(), "--quality", level)["file"] for level in levels]
    low, medium, best = (Path(name).stat().st_size for name in files)
    assert low < medium < best


@pytest.mark.parametrize(
    ("words", "way_out"),
    [
        ("capture -o a.mkv -t 5x", "90s, 5m or 1h30m"),
        ("capture -o a.mkv --segment 0s", "above 0"),
        ("capture -o - --segment 1m", "-o clip.mkv"),
        ("capture -o a.mkv --quality superb", "low, medium, high, best"),
        ("capture -o a.mkv --quality 50 --copy", "Leave it out"),
        ("capture -o a.y4m --copy", ".mkv or .mp4"),
        ("capture -o a.mkv --copy --format yuyv", "takes MJPG"),
        ("capture -o a.mkv --copy --rotate 90", "Leave out --copy"),
        ("capture -o a.png -n 3", "snapshot --interval"),
        ("capture -o a.webp", ".jpg or .png"),
        ("snapshot -o a.jpg -n 3", "--interval 10s"),
    ],
)
def test_flags_that_do_not_fit_say_the_way_out_and_write_nothing(demo, words, way_out):
    result = ctl(*words.split(), check=False)
    assert result.returncode == 2 and way_out in result.stderr and not list(Path().glob("a.*"))


@pytest.mark.parametrize("transport", ["shared", "pipe"])
def test_standard_output_feeds_ffmpeg(demo, transport):
    source = f"v4l2dctl capture -o - -n 10 -s 320x240 --transport {transport}"
    run("bash", "-o", "pipefail", "-c", f"{source} | ffmpeg -f rawvideo -pix_fmt yuyv422 -s 320x240 -i - raw.mkv")
    run("bash", "-o", "pipefail", "-c", f"{source} --format mjpeg | ffmpeg -f mjpeg -i - jpeg.y4m")
    assert probe("raw.mkv")[3] == probe("jpeg.y4m")[3] == 10


def test_a_pipe_that_gets_no_usable_frame_ends_with_the_cause(rig):
    rig.plug(webcam(), (actions.number_frames, (0.5,)))
    result = ctl("capture", "--transport", "pipe", "--format", "YUYV", "-o", "clip.raw", check=False)
    assert result.returncode == 1 and re.search(r"The stream ended: failed\. .*frame.* `journalctl", result.stderr)


def test_a_terminal_gets_progress_and_never_frames(demo):
    for words in (
        ["capture"],
        ["capture", "-o", "/dev/stdout"],
        ["snapshot", "-o", "-"],
        ["snapshot", "-o", "/dev/stdout"],
    ):
        status, shown = on_terminal("v4l2dctl", *words)
        assert status == 2 and "terminal" in shown and len(shown) < 300
    status, shown = on_terminal("v4l2dctl", "capture", "-o", "clip.raw", "-n", "10")
    assert status == 0 and "10 frames" in shown and "fps" in shown and "dropped" in shown


@pytest.mark.parametrize("command", ["capture -o old.mkv", "capture -o old.raw", "snapshot -o old.jpg"])
def test_a_failed_start_leaves_the_old_file(rig, command):
    rig.plug(webcam(), (actions.fail, "streamon", errno.EBUSY))
    old = Path(command.split()[-1])
    old.write_text("precious")
    assert ctl(*command.split(), check=False).returncode == 6 and old.read_text() == "precious"
