"""Conversion in the real daemon: what is decoded and rendered, H.264 and 16-bit cameras, and bad frames."""

import time

import numpy
import pytest

from tests.rig.footage import calls, camera_playing, count_calls
from tests.support.footage import jpeg_of, number_in, numbered, unpack, video_of, without_parameter_sets
from tests.support.frames import is_rising, take
from tests.support.process import status
from tests.support.waiting import until

SIZE = 320, 240
DECODING = "v4l2d.video.convert.decoders", "JpegDecoder", "decode"
RENDERING = "v4l2d.video.convert.renderer", "Renderer", "render"


def number_of(frame):
    """A corrupt picture raises."""
    image = unpack(frame.format.format, bytes(frame.data), *SIZE)[..., 0]
    return number_in((image - 16) * 255 / 219 if frame.format.range == "limited" else image)


def sequence_and_number(frame):
    return frame.sequence, number_of(frame)


@pytest.fixture(scope="module")
def jpegs():
    return [jpeg_of(numbered(number)) for number in range(10)]


@pytest.fixture(scope="module")
def clip():
    """It has a keyframe every 10 frames."""
    return video_of(map(numbered, range(30)))


def test_each_jpeg_is_decoded_once_for_all_outputs(rig, jpegs):
    camera = camera_playing(rig, "MJPG", SIZE, jpegs)
    streams = [camera.capture(format=name, queue=8) for name in ("bgr24", "nv12", "gray")]
    rig.apply(count_calls, *DECODING)
    first = streams[0].read(latest=True).sequence
    for _ in range(30):
        seen = [sequence_and_number(stream.read(30)) for stream in streams]
        assert all(sequence % 10 == number for sequence, number in seen)
    decoded = rig.apply(calls, "decode")
    assert 10 <= decoded <= streams[0].read(latest=True).sequence - first + 20
    for stream in streams:
        stream.close()


def test_a_stream_stays_in_order_while_other_outputs_come_and_go(rig, jpegs):
    camera = camera_playing(rig, "MJPG", SIZE, jpegs)
    with camera.capture(format="bgr24", queue=8) as stream:
        seen = take(stream, 3, sequence_and_number)
        for _ in range(4):
            with camera.capture(format="yuyv", width=80, height=60, exact=True) as other:
                assert other.read(30)
                seen += take(stream, 3, sequence_and_number)
            seen += take(stream, 3, sequence_and_number)
    assert is_rising(seen) and all(sequence % 10 == number for sequence, number in seen)


def test_frames_that_no_client_gets_are_not_converted(rig, jpegs):
    camera = camera_playing(rig, "MJPG", SIZE, jpegs)
    rig.apply(count_calls, *DECODING)
    rig.apply(count_calls, *RENDERING)
    with camera.capture() as native, camera.capture(format="nv12", queue=2) as stalled:
        until(lambda: stalled.statistics()[0] == 2)
        with camera.capture(format="yuyv", fps=3, exact=True, frames=3) as slow:
            assert len(list(slow)) == 3 and take(native, 20)
    assert rig.apply(calls, "render") == 5 and rig.apply(calls, "decode") < 12


@pytest.mark.parametrize("name", ["bgr24", "nv12"])
@pytest.mark.unforked
def test_a_corrupt_or_oversized_jpeg_costs_one_frame_and_no_memory(rig, jpegs, name):
    frames, size_at = list(jpegs), jpegs[6].index(b"\xff\xc0") + 5
    frames[3] = jpegs[3][: len(jpegs[3]) // 2] + b"\xff\xd9"
    frames[6] = jpegs[6][:size_at] + b"\x3e\x80\x3e\x80" + jpegs[6][size_at + 4 :]  # 16,000 × 16,000
    frames[8] = jpegs[8].replace(b"\xff\xdb", b"\0\1\xff\xdb", 1)
    with camera_playing(rig, "MJPG", SIZE, frames).capture(format=name, queue=8) as stream:
        assert set(take(stream, 60, number_of)) == {0, 1, 2, 4, 5, 7, 8, 9}
        assert stream.statistics()[1] >= 10
    assert status(rig.process.pid, "VmHWM") < 150 << 10


@pytest.mark.parametrize("fourcc", ["H264", "HEVC"])
def test_a_conversion_joins_inter_frame_video_at_a_keyframe(rig, fourcc):
    camera = camera_playing(rig, fourcc, SIZE, video_of(map(numbered, range(30)), fourcc))
    with camera.capture() as native:
        assert take(native, 3) and not native.format.converted
        with camera.capture(format="bgr24", queue=8) as stream:
            seen = take(stream, 25, sequence_and_number)
    assert is_rising(seen) and all(sequence % 30 == number for sequence, number in seen)


def test_h264_is_decoded_on_while_its_client_is_full(rig):
    frames = video_of(map(numbered, range(150)), keyframe_interval=150)
    camera = camera_playing(rig, "H264", SIZE, frames)
    rig.apply(count_calls, *RENDERING)  # This also loads PyAV, which could outlast the only keyframe.
    with camera.capture(format="gray", queue=1) as stream:
        numbers = []
        for _ in range(4):
            numbers.append(number_of(stream.read(30)))
            dropped = stream.statistics()[1]
            until(lambda dropped=dropped: stream.statistics()[1] > dropped + 2)
        assert is_rising(numbers) and rig.apply(calls, "render") == 4


def test_h264_resumes_at_a_keyframe_after_a_lost_frame(rig, clip):
    frames = [None if number == 13 else unit for number, unit in enumerate(clip)]
    with camera_playing(rig, "H264", SIZE, frames).capture(format="nv12", queue=8) as stream:
        assert set(take(stream, 70, number_of)) == {*range(13), *range(20, 30)}


def hold_up_the_decoder(_, seconds):
    from v4l2d.video.convert.decoders import InterFrameDecoder

    def decode_late(*arguments):
        InterFrameDecoder.decode = decode
        time.sleep(seconds)
        return decode(*arguments)

    decode, InterFrameDecoder.decode = InterFrameDecoder.decode, decode_late


def test_h264_resumes_at_a_keyframe_after_its_backlog_overflows(rig, clip):
    with camera_playing(rig, "H264", SIZE, clip).capture(format="gray", queue=8) as stream:
        seen = take(stream, 2, sequence_and_number)
        rig.apply(hold_up_the_decoder, 1.5)
        seen += take(stream, 40, sequence_and_number)
    assert numpy.diff([sequence for sequence, _ in seen]).max() > 20


def test_a_late_conversion_gets_the_parameter_sets_of_the_first_frame(rig, clip):
    bare = [without_parameter_sets(unit) for unit in clip]
    camera = camera_playing(rig, "H264", SIZE, [clip[0], *bare[1:], *bare * 60])
    with camera.capture() as native:
        take(native, 2)
        with camera.capture(format="gray") as stream:
            assert number_of(stream.read(30)) is not None


@pytest.mark.parametrize("fourcc", ["Z16", "Y16"])
def test_depth_comes_as_gray16_as_png_and_to_be_seen(rig, fourcc):
    depth = numpy.random.default_rng(5).integers(500, 3000, SIZE[::-1]).astype("<u2")
    camera = camera_playing(rig, fourcc, SIZE, [depth.tobytes()])
    with camera.capture(format="gray16") as whole, camera.capture(format="gray16", width=160, exact=True) as half:
        assert (numpy.asarray(whole.read(30)) == depth).all() and whole.format.converted == (fourcc == "Z16")
        assert (numpy.asarray(half.read(30)) == depth[1::2, 1::2]).all()
        assert (unpack("PNG", camera.snapshot("png"), *SIZE)[..., 0] == depth).all()
    with camera.capture(format="gray") as visible:
        assert numpy.abs(numpy.asarray(visible.read(30)) - (depth - 500) / 2500 * 255).max() < 10


def test_a_colour_camera_gives_gray16_as_widened_luma(demo):
    with demo.capture(format="yuyv", native=True), demo.capture(format="gray16") as stream:
        ramp = numpy.asarray(stream.read(30))[-4, 40::80].astype(int)
    assert numpy.abs(ramp - numpy.arange(0, 256, 17) * 257).max() <= 2 * 257 and ramp[-1] == 0xFFFF


def test_each_array_of_a_buffer_is_the_callers_own(demo):
    with demo.capture(format="nv12", native=True) as stream:
        frame = stream.read(30)
        first, second, copy = numpy.asarray(frame), numpy.asarray(frame), numpy.array(frame, "f4")
        assert first is not second and numpy.shares_memory(first, second) and not first.flags.writeable
        assert (copy == first).all() and copy.flags.writeable and numpy.array(frame).flags.writeable
