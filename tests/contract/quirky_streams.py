"""Webcams with odd frames and rates. Both tiers run these, with the `bench` of quirky_controls.py."""

import io
import itertools
import re
from functools import cache

import av
import numpy
import pytest

import v4l2d
from tests.support import footage
from tests.support.bus import running
from tests.support.commands import BIN, ctl, ctl_json
from tests.support.frames import decode, take
from tests.support.waiting import until

from .quirky_controls import quirks

END = b"\xff\xd9"
SIZE = (160, 128)


def camera(*formats, **function):
    return {"functions": [{"formats": list(formats), **function}]}


def mode(fourcc, *frames, size=SIZE, fps=15, **more):
    return {
        "fourcc": fourcc,
        "sizes": {"{}x{}".format(*size): [fps]},
        **({"frames": list(frames)} if frames else {}),
        **more,
    }


def starts(bench):
    return [line.split()[1] for line in bench.camera_log() if line.startswith("start")]


@cache
def picture():
    return footage.jpeg_of(footage.numbered(7, *SIZE))


def h264_camera(keyframe_interval=10, count=30):
    """It sends its parameter sets only once."""
    images = [footage.numbered(number, *SIZE) for number in range(count)]
    units = footage.video_of(images, keyframe_interval=keyframe_interval)
    bare = [footage.without_parameter_sets(unit) for unit in units]
    return camera(mode("H264", *bare, first_frames=units))


def decoded_numbers(frames):
    """Every frame must give a whole picture, at once."""
    decoder = av.CodecContext.create("h264", "r")
    decoder.options = {"err_detect": "explode"}
    pictures = [decoder.decode(av.Packet(frame)) for frame in frames]
    return [footage.number_in(only.to_ndarray(format="gray")) for [only] in pictures]


def as_bytes(frame):
    return bytes(frame.data)


def sixteen_bit(png):
    with av.open(io.BytesIO(png)) as container:
        frame = next(container.decode())
    assert frame.format.name == "gray16be"
    return frame.to_ndarray(format="gray16le")


def without_a_quantiser(jpeg):
    at = jpeg.index(b"\xff\xdb") + 5 + 63
    return jpeg[:at] + b"\0" + jpeg[at + 1 :]


def with_stray_bytes(jpeg):
    at = jpeg.index(b"\xff\xc0")
    return jpeg[:at] + b"\1\2\3" + jpeg[at:]


FLAWS = {
    "no end marker": lambda jpeg: jpeg[:-2],
    "no end marker, and padding": lambda jpeg: jpeg[:-2] + bytes(200),
    "a zero quantiser": without_a_quantiser,
    "stray bytes in the header": with_stray_bytes,
    "another header in the padding": lambda jpeg: jpeg + bytes(9) + jpeg[:700],
    "another picture's end in the padding": lambda jpeg: jpeg + jpeg[-300:],
}


class QuirkyStreams:
    def test_a_camera_with_only_h264_gives_conversions_and_snapshots(self, bench):
        device = bench.plug(h264_camera())
        with device.capture(format="gray", fps=5, exact=True) as stream:
            numbers = take(stream, 8, lambda frame: footage.number_in(numpy.asarray(frame)))
            assert stream.format.fps == 5 and len(set(numbers)) > 4
            footage.number_in(decode(device.snapshot("png"))[..., 1])

    def test_h264_starts_and_resumes_at_a_keyframe_with_its_parameter_sets_and_is_never_thinned(self, bench):
        device = bench.plug(h264_camera())
        with device.capture(queue=8) as first:
            take(first, 33)
            with device.capture(fps=5, queue=2) as late:
                frames = take(late, 3, as_bytes)
                until(lambda: take(first, 1) and late.statistics()[1] > 2)
                frames += take(late, 14, as_bytes)
                assert (late.format.format, late.format.fps) == ("H264", 15)
        numbers = decoded_numbers(frames)
        jumps = [later for earlier, later in itertools.pairwise(numbers) if later != (earlier + 1) % 30]
        assert jumps and all(number % 10 == 0 for number in (numbers[0], *jumps)) and starts(bench) == ["H264"]

    @pytest.mark.parametrize("container", ["mkv", "mp4"])
    def test_copy_records_the_cameras_own_h264_and_each_segment_plays_alone(self, bench, tmp_path, container):
        bench.plug(h264_camera())
        clips = ctl_json("capture", "--copy", "-n", 25, "--segment", 0.5, "-o", tmp_path / f"clip.{container}")["files"]
        sent = b"".join(h264_camera()["functions"][0]["formats"][0]["frames"])
        for name in clips:
            with av.open(name) as clip:
                packets = [packet for packet in clip.demux() if packet.size]
                numbers = [footage.number_in(f.to_ndarray(format="gray")) for each in packets for f in each.decode()]
            assert numbers[0] % 10 == 0 and numbers == list(range(numbers[0], numbers[0] + len(packets)))
            assert all(bytes(packet)[-12:] in sent for packet in packets)
        assert len(clips) >= 2

    @pytest.mark.parametrize("container", ["mkv", "mp4"])
    def test_copy_records_the_cameras_own_mjpeg(self, bench, tmp_path, container):
        bench.plug(camera(mode("YUYV"), mode("MJPG", picture())))
        ctl("capture", "--copy", "-n", 3, "-o", path := tmp_path / f"clip.{container}")
        with av.open(str(path)) as clip:
            assert [bytes(packet) for packet in clip.demux() if packet.size] == [picture()] * 3

    def test_a_camera_that_sends_one_keyframe_is_restarted_for_a_newcomer(self, bench):
        device = bench.plug(h264_camera(keyframe_interval=1000, count=250))
        with device.capture() as first:
            take(first, 3)
            with device.capture() as late:
                assert decoded_numbers(take(late, 2, as_bytes)) == [0, 1] and starts(bench) == ["H264"] * 2

    def test_h264_is_not_given_to_a_client_that_names_no_format(self, bench):
        device = bench.plug(camera(mode("H264", size=(1920, 1080), fps=30), mode("MJPG", size=(320, 240), fps=30)))
        chosen = [device.try_format(**options) for options in ({}, {"format": "rgb24"}, {"format": "h264"})]
        assert [(each.format, each.width) for each in chosen] == [("MJPG", 320), ("RGB3", 320), ("H264", 1920)]

    @pytest.mark.parametrize("flaw", FLAWS)
    def test_a_flawed_jpeg_is_delivered_as_a_valid_one_and_a_cut_one_is_dropped(self, bench, flaw):
        flawed = FLAWS[flaw](picture())
        cut = picture()[: len(picture()) * 9 // 10] + bytes(200 * ("and padding" in flaw))
        device = bench.plug(camera(mode("MJPG", flawed, flawed, cut)))
        with device.capture(queue=8, reconnect=True) as stream:
            frames = take(stream, 12, as_bytes)
            assert stream.statistics()[1] >= 5
            footage.number_in(decode(device.snapshot("png"))[..., 1])
        expected = picture().replace(b"\0", b"") if flaw != "a zero quantiser" else None
        for frame in frames:
            assert frame.index(END) == len(frame) - 2 and expected in (None, frame.replace(b"\0", b""))
            assert 0 not in frame[frame.index(b"\xff\xdb") + 5 :][:64] and footage.number_in(decode(frame)[..., 1]) == 7
        assert [bench.journal().count(sentence) for sentence in quirks(device)] == [1] * (
            "header in the pad" not in flaw
        )

    def test_two_end_markers_make_one_frame(self, bench):
        pipe, _ = bench.plug("two-end-markers").open_pipe(frames=20)
        with pipe:
            data = pipe.read()
        assert (data.count(b"\xff\xd8"), data.count(END)) == (20, 20)

    def test_a_format_that_is_too_slow_comes_from_mjpeg(self, bench):
        device = bench.plug("hdmi-stick")
        with device.capture(format="YUYV", width=1920, height=1080, fps=30) as stream:
            assert (stream.read(60).format.format, stream.format.fps, starts(bench)) == ("YUYV", 30, ["MJPG"])

    def test_a_raw_mode_that_delivers_too_little_is_left_for_mjpeg_once(self, bench):
        device = bench.plug(camera(mode("MJPG", fps=30), mode("YUYV", fps=30, real_fps=17)))
        with device.capture(queue=8) as stream:
            until(lambda: stream.read(30, latest=True) and v4l2d.active_streams()[0].measured_fps > 27, timeout=60)
            assert stream.format.format == "YUYV"
        for options, expected in (({}, "MJPG"), ({"native": True, "format": "YUYV"}, "YUYV")):
            until(lambda: v4l2d.device().in_use == "no")
            with device.capture(**options) as stream:
                assert stream.read(30).format.format == expected
        assert starts(bench) == ["YUYV", "MJPG", "MJPG", "YUYV"]
        assert re.search(r"agrees to 30 fps in YUYV and delivers 1\d.*compressed", quirks(device)[0])

    def test_dim_light_causes_no_switching_back_and_forth(self, bench):
        device = bench.plug(camera(mode("MJPG", fps=30, real_fps=15), mode("YUYV", fps=30, real_fps=15)))
        with device.capture(queue=8) as stream:
            until(lambda: stream.read(30) and len(quirks(device)) == 2, timeout=60)
            take(stream, 100)
        assert starts(bench) == ["YUYV", "MJPG"]

    def test_one_frame_every_three_seconds_causes_no_restart(self, bench):
        device = bench.plug(camera(mode("YUYV", fps=30, real_fps=1 / 3), mode("MJPG", fps=30)))
        with device.capture() as stream:
            assert take(stream, 6) == list(range(6)) and starts(bench) == ["YUYV"]

    def test_a_long_exposure_that_is_set_in_mid_stream_causes_no_restart(self, bench):
        exposure = {"min": 1, "max": 100_000, "default": 100, "paces": True}
        device = bench.plug(camera(mode("MJPG"), controls={"exposure_time_absolute": exposure}))
        with device.capture() as stream:
            take(stream, 20)
            device.set_controls(exposure_time_absolute=28_000)
            until(lambda: (stamps := take(stream, 2, lambda frame: frame.timestamp_ns))[1] - stamps[0] > 2.5e9)
        assert starts(bench) == ["MJPG"]

    def test_a_start_of_six_seconds_is_waited_for(self, bench):
        assert bench.plug(camera(mode("MJPG"), start_delay=6)).snapshot() and starts(bench) == ["MJPG"]

    def test_a_snapshot_waits_for_a_lit_frame_counting_from_the_first(self, bench):
        assert decode(bench.plug("dark-start").snapshot()).mean() > 60

    def test_a_blinking_emitter_gives_lit_snapshots_from_a_cold_and_a_warm_camera(self, bench):
        [infrared] = [node for node in bench.plug("blinking-infrared").nodes if node.infrared and node.can_capture]
        assert decode(infrared.snapshot()).mean() > 100
        with infrared.capture() as stream:
            take(stream, 70)
            assert all(decode(infrared.snapshot()).mean() > 100 for _ in range(8))

    def test_depth_keeps_its_values_in_png_and_gray16(self, bench):
        depth = next(node for node in bench.plug("depth-camera").nodes if node.can_capture)
        assert set(sixteen_bit(depth.snapshot("png", width=424)).flat) == {1000}
        with depth.capture(format="gray16", width=424, fps=6) as stream:
            assert set(numpy.asarray(stream.read(60)).flat) == {1000}

    def test_a_thermal_camera_gives_true_values_and_a_jpeg_that_can_be_seen(self, bench):
        device = bench.plug("thermal")
        kelvins = sixteen_bit(device.snapshot("png", format="Y16")) / 100
        assert kelvins.shape == (120, 160) and [round(kelvins[0, x] - 273.15) for x in (0, -1)] == [22, 36]
        seen = decode(device.snapshot(format="Y16"))
        assert seen.min() < 10 and seen.max() > 245 and device.try_format(format="Y16", height=122).height == 122

    def test_true_values_are_never_made_from_eight_bits(self, bench):
        device = bench.plug("thermal")
        with device.capture(format="gray16") as values, device.capture(format="UYVY") as picture:
            assert picture.read(30) and numpy.asarray(values.read(30, latest=True)).min() > 29_000
            assert v4l2d.device().mode["format"] == "Y16"
        until(lambda: v4l2d.device().in_use == "no")
        with device.capture(format="UYVY"), pytest.raises(v4l2d.Busy, match="16-bit"):
            device.capture(format="gray16")

    def test_doctor_and_who_show_the_real_rate(self, bench):
        device = bench.plug(camera(mode("MJPG", fps=30, real_fps=15)))
        result = ctl("doctor", check=False)
        assert result.returncode == 1 and re.search(r"PROBLEM .* 1[45](\.\d)? fps, not 30", result.stdout)
        with running(BIN / "v4l2dctl", "capture", device.id, "-o", "/dev/null"):
            until(lambda: re.search(r"\(1[45]\.\d measured", ctl("who").stdout), timeout=90)
