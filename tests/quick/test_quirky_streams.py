from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.contract.quirky_streams import FLAWS, QuirkyStreams, as_bytes, camera, h264_camera, mode, picture
from tests.rig import actions
from tests.rig.hardware import plain
from tests.support.commands import ctl_json
from tests.support.frames import take
from v4l2d.daemon.streams.snapshot import ExposureJudge
from v4l2d.video import h264

from .test_quirky_controls import Bench


@pytest.fixture
def bench(rig):
    return Bench(rig)


class TestOnTheSimulator(QuirkyStreams):
    pass


@pytest.mark.parametrize("options", [{"io": "mmap"}, {"transport": "dmabuf"}], ids=str)
def test_a_jpeg_is_mended_in_the_copy_and_never_in_the_drivers_buffer(bench, options):
    flawed = FLAWS["stray bytes in the header"](picture())
    with bench.plug(camera(mode("MJPG", flawed))).capture(**options) as stream:
        assert take(stream, 2, as_bytes) == [picture() if "io" in options else flawed] * 2


def test_a_loopback_device_may_pause_for_as_long_as_it_likes(rig):
    device = rig.plug(replace(plain(), driver="v4l2 loopback"), (actions.freeze_after, 8), (actions.log_starts,))
    with device.capture(queue=8) as stream:
        take(stream, 8)
        with pytest.raises(v4l2d.Timeout, match="running"):
            stream.read(4)
    assert len(rig.apply(actions.starts)) == 1


@given(lit=st.integers(60, 255), unlit=st.integers(0, 30), starts_lit=st.booleans(), is_warm=st.booleans())
def test_of_a_blinking_emitters_frames_a_lit_one_is_chosen(lit, unlit, starts_lit, is_warm):
    judge, levels = ExposureJudge(may_blink=True), [lit, unlit] * 3 if starts_lit else [unlit, lit] * 3
    assert next(level for n, level in enumerate(levels) if judge.is_good(bytes([level]), is_warm, 1 + n / 30)) == lit


@given(st.lists(st.integers(0, 255), min_size=8, max_size=8))
def test_a_warm_camera_gives_a_snapshot_of_any_scene_that_is_not_fading(levels):
    judge = ExposureJudge(may_blink=False)
    assert any(judge.is_good(bytes([level]), True, 1 + n / 30) for n, level in enumerate([*levels, *[levels[-1]] * 4]))


def test_a_thumbnail_in_a_jpegs_header_does_not_end_its_frame_in_a_pipe(bench, tmp_path):
    thumbnail = b"Exif\0\0" + picture()
    frame = picture()[:2] + b"\xff\xe1" + (len(thumbnail) + 2).to_bytes(2) + thumbnail + picture()[2:]
    bench.plug(camera(mode("MJPG", frame)))
    assert ctl_json("capture", "--transport", "pipe", "-n", 3, "-o", tmp_path / "clip.mjpeg")["frames"] == 3
    assert (tmp_path / "clip.mjpeg").read_bytes() == frame * 3


def test_each_segment_from_dmabufs_gets_the_parameter_sets(bench, tmp_path):
    bench.plug(h264_camera())
    options = ("--copy", "--transport", "dmabuf", "-n", 45, "--segment", 0.5, "-o", tmp_path / "clip.h264")
    clips = ctl_json("capture", *options)["files"]
    assert len(clips) > 3 and all(h264.parameter_sets(Path(clip).read_bytes()) for clip in clips)
