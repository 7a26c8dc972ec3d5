"""A virtual camera's V4L2 output file, with unchanged producers and with programs that misuse it."""

import errno
import fcntl
import os
import select
import signal
import subprocess
import sys
from collections import deque
from contextlib import ExitStack, suppress
from ctypes import c_int
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import v4l2d
from tests.support.commands import CHECKOUT, ctl, run
from tests.support.feeding import (
    OUTPUT,
    Writer,
    ffmpeg_into,
    first_lit,
    next_image,
    proposal,
    pyvirtualcam,
    turns_black,
    watch,
)
from tests.support.frames import BARS, assert_bars
from tests.support.process import children, holdings, proc_text, wake_ups
from tests.support.v4l2_program import errno_of
from tests.support.waiting import until
from v4l2d.bridges.files.filesystem import Throttle
from v4l2d.bridges.files.fuse import LARGEST_WRITE
from v4l2d.bridges.files.output.frames import FrameAssembler
from v4l2d.kernel import ioctls, structs
from v4l2d.kernel.constants import PIX_FMT_PRIV_MAGIC, Capability, Colorspace, Quantization
from v4l2d.video.layout import packed_image

ALICE, BOB = 4242, 4243
GREY = bytes([200]) * 64 * 36
BARS_IMAGE = numpy.repeat(numpy.array([BARS], "u1") * 191, 40, axis=1).repeat(180, axis=0)
JPEG = cv2.imencode(".jpg", BARS_IMAGE[..., ::-1])[1].tobytes()


def as_user(uid):
    return "setpriv", f"--reuid={uid}", f"--regid={uid}", "--groups=video"


def outside(sandbox, device):
    return sandbox.root / device.output_path.lstrip("/")


def decoders(sandbox):
    return [pid for pid in children(sandbox.bridge.pid) if "decoder" in proc_text(pid, "cmdline")]


@pytest.fixture
def camera(rig, sandbox):
    sandbox.start_bridge()
    return v4l2d.add_virtual("Stage", 320, 180)


@pytest.fixture
def path(sandbox, camera):
    return outside(sandbox, camera)


def test_one_ffmpeg_after_another_shows_the_right_colours_in_each_format_and_size(sandbox, camera):
    runs = [(f"-pix_fmt {name}", "320x180") for name in ("yuv420p", "yuyv422", "nv12", "yuv422p", "rgb24", "bgr0")]
    runs += [("-c:v mjpeg -q:v 2 -pix_fmt yuvj422p", "640x360"), ("-pix_fmt bgr24", "853x479")]
    runs += [("-pix_fmt uyvy422", "1920x1080")]  # FUSE cuts each of these frames into four.
    with watch(camera) as stream:
        for options, size in runs:
            producer = sandbox.start(*ffmpeg_into(camera.output_path, *options.split(), size=size, rate=10))
            assert_bars(first_lit(stream), tolerance=5)
            producer.kill()
            turns_black(stream)


def test_pyvirtualcam_finds_the_file_by_itself(sandbox, camera):
    with watch(camera) as stream:
        sandbox.start(*pyvirtualcam())
        assert_bars(first_lit(stream), tolerance=5)


def test_the_calls_of_scrcpy_and_obs(camera, path):
    """scrcpy holds the file open twice, first with O_TRUNC. OBS sets a rate, and calls STREAMON with no buffers."""
    with watch(camera) as stream, Writer(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), Writer(path) as writer:
        fcntl.ioctl(writer.descriptor, ioctls.VIDIOC_QUERYCAP, found := structs.v4l2_capability())
        assert found.card == b"Stage" and found.device_caps & 3 == Capability.VIDEO_OUTPUT
        rate = structs.v4l2_streamparm(type=OUTPUT)
        rate.parm.capture.timeperframe = structs.v4l2_fract(1, 60)
        fcntl.ioctl(writer.descriptor, ioctls.VIDIOC_S_PARM, rate)
        assert rate.parm.capture.timeperframe.denominator == 30
        given = writer.set_format(bytesperline=640, sizeimage=1)
        assert (given.bytesperline, given.sizeimage) == (64, len(GREY))
        assert errno_of(writer.descriptor, ioctls.VIDIOC_STREAMON, c_int(OUTPUT)) == 0
        assert select.select([], [writer.descriptor], [], 0)[1]
        assert abs(first_lit(stream, lambda: writer.write(GREY)).mean() - 200) < 2


def test_colours_are_as_declared_or_else_bt601_and_from_obs_bt709(request, camera, path):
    name = Path("/proc/self/comm")
    request.addfinalizer(partial(name.write_text, name.read_text().strip()))
    with watch(camera) as stream:
        for program, fields, (luma, blue, red) in (
            ("any", {}, (65, 100, 212)),
            ("any", {"colorspace": Colorspace.REC709}, (51, 109, 212)),
            ("any", {"priv": PIX_FMT_PRIV_MAGIC, "quantization": Quantization.FULL_RANGE}, (57, 96, 224)),
            ("obs", {"colorspace": Colorspace.SRGB}, (51, 109, 212)),
            ("obs", {"colorspace": Colorspace.SMPTE170M}, (65, 100, 212)),
        ):
            name.write_text(program)
            with Writer(path) as writer:
                writer.set_format("YUYV", **fields)
                image = first_lit(stream, partial(writer.write, bytes([luma, blue, luma, red]) * 32 * 36))
            assert numpy.abs(image[90, 160] - [191, 0, 0]).max() <= 4, (program, fields)
            turns_black(stream)


def test_wrong_calls_get_a_drivers_errno_and_the_next_frame_is_shown(camera, path):
    with watch(camera) as stream, Writer(path) as writer:
        assert writer.write(GREY) == -errno.EINVAL
        for wrong in (("H264",), ("YUYV", 65), ("GREY", 0), ("GREY", 64, 1 << 20), ("NM12",), ("GREY", 64, 36, 1)):
            assert errno_of(writer.descriptor, ioctls.VIDIOC_S_FMT, proposal(*wrong)) == errno.EINVAL
        fcntl.ioctl(writer.descriptor, ioctls.VIDIOC_TRY_FMT, tried := proposal("H264", 65, 0))
        assert (tried.fmt.pix.width, tried.fmt.pix.height, tried.fmt.pix.sizeimage) == (64, 2, 256)
        assert (
            errno_of(writer.descriptor, ioctls.VIDIOC_REQBUFS, structs.v4l2_requestbuffers(2, OUTPUT, 1))
            == errno.ENOTTY
        )
        with pytest.raises(OSError, match="Invalid argument"):
            os.read(writer.descriptor, 9)
        assert not v4l2d.device(camera.id).virtual.has_producer
        writer.set_format()
        assert [writer.write(data) for data in (GREY[1:], GREY + b"!", GREY * 999)] == [-errno.EINVAL] * 3
        assert first_lit(stream, lambda: writer.write(GREY)).min() > 190
        writer.set_format("MJPG", 320, 180)
        assert writer.write(GREY) == -errno.EINVAL
        turns_black(stream)
        assert_bars(first_lit(stream, lambda: writer.write(JPEG)))


def test_a_second_producer_is_busy_until_the_first_has_closed(sandbox, camera, path):
    with Writer(path) as first, Writer(path) as second:
        first.set_format()
        assert errno_of(second.descriptor, ioctls.VIDIOC_S_FMT, proposal()) == errno.EBUSY
        assert "busy" in run(*sandbox.enter, *ffmpeg_into(camera.output_path, "-pix_fmt", "gray"), check=False).stderr
        with pytest.raises(v4l2d.Busy):
            v4l2d.VirtualCamera("Stage", 320, 180)
        assert first.write(GREY) == len(GREY)
    for _ in range(20):
        with Writer(path) as writer:
            writer.set_format()


def test_only_the_owner_and_root_open_an_output_file(system_rig, sandbox):
    sandbox.start_bridge()
    system_rig.tell("act_as", 0)
    camera = v4l2d.add_virtual("Hers", 320, 180, everyone=True, owner=ALICE)
    for path in (camera.output_path, "/dev/video70"):
        refused = run(*sandbox.enter, *as_user(BOB), "head", "--bytes=0", path, check=False)
        assert "not permitted" in refused.stderr
    with watch(camera) as stream:
        for user in (as_user(ALICE), ()):
            producer = sandbox.start(*user, *ffmpeg_into(camera.output_path, "-pix_fmt", "yuv420p"))
            assert_bars(first_lit(stream))
            producer.kill()
            turns_black(stream)


def test_bad_jpegs_and_a_dead_decoder_cost_only_their_own_frames(sandbox, camera, path):
    huge = JPEG.replace(b"\x00\xb4\x01\x40", b"\x7f\xff\x7f\xff", 1)
    other = v4l2d.add_virtual("Other", 320, 180)
    with Writer(path) as writer, Writer(outside(sandbox, other)) as neighbour, watch(other) as unharmed:
        writer.set_format("MJPG", 320, 180), neighbour.set_format("MJPG", 320, 180)
        assert writer.write(JPEG) == len(JPEG) and not decoders(sandbox)
        with watch(camera) as stream:
            assert_bars(first_lit(stream, lambda: writer.write(JPEG)))
            [decoder] = decoders(sandbox)
            assert "Max open files            0 " in Path(f"/proc/{decoder}/limits").read_text()
            for bad in (JPEG[:200], JPEG[:2] + os.urandom(999), huge):
                until(lambda bad=bad: writer.write(bad) == len(bad) and next_image(stream).max() < 8)
            assert_bars(first_lit(stream, lambda: writer.write(JPEG)))
            assert decoders(sandbox) == [decoder]
            os.kill(decoder, signal.SIGSTOP)
            assert {writer.write(JPEG) for _ in range(99)} == {len(JPEG)}
            assert_bars(first_lit(unharmed, lambda: neighbour.write(JPEG)))
            os.kill(decoder, signal.SIGKILL)
            turns_black(stream)
            assert_bars(first_lit(stream, lambda: writer.write(JPEG)))
    until(lambda: not decoders(sandbox))


def test_ffmpeg_outlasts_a_restart_of_the_daemon_and_ends_when_the_camera_is_removed(rig, sandbox, camera):
    producer = sandbox.start(*ffmpeg_into(camera.output_path, "-pix_fmt", "yuv420p"), stderr=subprocess.PIPE)
    with watch(camera) as stream:
        first_lit(stream)
    rig.restart()
    with watch(v4l2d.device(camera.id)) as stream:
        assert_bars(first_lit(stream))
    v4l2d.remove_virtual("Stage")
    assert b"No such device" in producer.stderr.read() and producer.wait()
    assert sandbox.entries() == []


def test_an_open_file_waits_for_a_daemon_that_stays_away(rig, sandbox):
    sandbox.start_bridge("-c", "from v4l2d.bridges.files import service as s; s._LONGEST_ABSENCE = 0.1; s.main()")
    camera, _ = v4l2d.add_virtual("A", 320, 180), v4l2d.add_virtual("B", 320, 180)
    with Writer(outside(sandbox, camera)) as writer:
        writer.set_format()
        rig.kill()
        until(lambda: sandbox.entries() == ["v4l2d", "video70"])
        assert writer.write(GREY) == len(GREY)
        rig.start()
        with watch(v4l2d.device(camera.id)) as stream:
            first_lit(stream, lambda: writer.write(GREY))
        rig.kill()
        until(lambda: sandbox.entries() == ["v4l2d", "video70"])
    until(lambda: sandbox.entries() == [])
    rig.start()


def test_no_writer_waits_unkillably_for_a_stalled_daemon(rig, sandbox, camera, path):
    program = "import sys; from tests.support.feeding import Writer; w = Writer(sys.argv[1]); input(); w.set_format()"
    command = ("env", f"--chdir={CHECKOUT}", sys.executable, "-c", program, camera.output_path)
    claimant = sandbox.start(*command, stdin=subprocess.PIPE)
    other = v4l2d.add_virtual("Other", 320, 180)
    with Writer(outside(sandbox, other)) as writer, watch(other) as stream:
        frame = bytes([200]) * writer.set_format("GREY", 1920, 1080).sizeimage
        first_lit(stream, lambda: writer.write(frame))
        rig.process.send_signal(signal.SIGSTOP)
        try:
            assert {writer.write(frame) for _ in range(30)} == {len(frame)}
            threads = holdings(sandbox.bridge.pid)[1]
            claimant.stdin.write(b"\n"), claimant.stdin.flush()
            until(lambda: holdings(sandbox.bridge.pid)[1] > threads)
            claimant.kill()
            claimant.wait(10)
        finally:
            rig.process.send_signal(signal.SIGCONT)
    with Writer(path) as writer:
        writer.set_format()


def test_two_writers_at_full_speed_never_mix_their_frames(sandbox, camera):
    """They spend their user's share of the bridge, so some pieces wait there while others pass."""
    flood = (
        "import sys; from tests.support.feeding import Writer; w = Writer(sys.argv[1]); w.set_format()\n"
        "while True: w.write(bytes([int(sys.argv[2])]) * 64 * 36)"
    )
    cameras = {level: v4l2d.add_virtual(f"Level {level}", 64, 36) for level in (100, 200)}
    for level, each in cameras.items():
        sandbox.start("env", f"--chdir={CHECKOUT}", sys.executable, "-c", flood, each.output_path, level)
    with watch(cameras[100], format="GREY") as dark, watch(cameras[200], format="GREY") as bright:
        for _ in range(20):
            assert [numpy.unique(first_lit(stream)).tolist() for stream in (dark, bright)] == [[100], [200]]


def test_large_writes_spend_a_users_share_of_the_bridge_sooner():
    throttle, write = Throttle(), SimpleNamespace(size=LARGEST_WRITE)
    assert 16 <= sum(throttle.spend(BOB, 400, write.size) for _ in range(400)) <= 32
    throttle.waiting = {BOB: deque([write] * 99), ALICE: deque([SimpleNamespace(size=99)] * 99)}
    due = throttle.next_tick(0, lambda _: 400)
    assert 16 <= due.count(write) <= 32 and ALICE not in throttle.waiting


def test_links_keep_their_numbers_and_pass_over_what_is_there(rig, sandbox):
    (sandbox.dev / "video70").touch()
    sandbox.start_bridge()

    def cards():
        found = {}
        for link in sandbox.dev.glob("video7[1-9]"):
            with Writer(sandbox.root / str(link.readlink()).lstrip("/")) as writer:
                fcntl.ioctl(writer.descriptor, ioctls.VIDIOC_QUERYCAP, answer := structs.v4l2_capability())
                found[link.name] = answer.card.decode()
        return found

    assert "/dev/v4l2d/virtual_0_" in ctl("virtual", "add", "B").stdout
    v4l2d.add_virtual("A")
    with v4l2d.VirtualCamera("Transient", 64, 64):
        assert cards() == {"video71": "B", "video72": "A"}
    v4l2d.remove_virtual("B")
    assert cards() == {"video72": "A"}


def test_a_silent_writer_wakes_nothing_and_leaves_nothing(sandbox, path):
    def sleeps():
        before = wake_ups(sandbox.bridge.pid)
        run("sleep", 1)
        return wake_ups(sandbox.bridge.pid) == before

    until(sleeps)
    held = holdings(sandbox.bridge.pid)
    with ExitStack() as stack:
        writers = [stack.enter_context(Writer(path)) for _ in range(64)]
        with pytest.raises(OSError, match="Too many open files"):
            Writer(path)
        writers[0].set_format(), writers[0].write(GREY)
        until(sleeps)
    until(lambda: holdings(sandbox.bridge.pid) == held)


WORDS = st.lists(st.sampled_from([0, 1, 2, 2, 2, 36, 64, 8192, 0x59455247, 0x47504A4D, 2**32 - 1]), max_size=14)
CALLS = st.one_of(
    st.tuples(st.sampled_from(sorted(ioctls.NAMES)), WORDS.map(lambda words: numpy.array(words, "u4").tobytes())),
    st.tuples(
        st.just(ioctls.VIDIOC_S_FMT),
        st.builds(proposal, st.sampled_from(["GREY", "MJPG", "NV12", "RGB3", "BA81"]), *[st.integers(0, 70)] * 2),
    ),
    st.sampled_from([GREY, JPEG, b"\xff\xd8", b"!", bytes(3 << 20)]),
)


def test_any_calls_in_any_order_get_a_drivers_errno(camera, path):
    @settings(max_examples=40)
    @given(st.lists(CALLS, max_size=12), st.sampled_from([0, os.O_APPEND, os.O_NONBLOCK]))
    def check(calls, flags):
        with Writer(path, os.O_RDWR | flags) as writer:
            for call in calls:
                if isinstance(call, bytes):
                    assert writer.write(call) in (len(call), -errno.EINVAL)
                else:
                    argument = bytearray(bytes(call[1]).ljust(1024, b"\0"))
                    assert errno_of(writer.descriptor, call[0], argument) in (0, errno.EINVAL, errno.ENOTTY)

    with watch(camera) as stream:
        check()
        turns_black(stream)
        with Writer(path) as writer:
            writer.set_format()
            first_lit(stream, lambda: writer.write(GREY))


@settings(max_examples=60)
@given(
    st.sampled_from([(640, 480), (1024, 1024), (1024, 2048), (1920, 1080)]),
    st.lists(st.tuples(st.sampled_from([0, 0, -1, -4096, -LARGEST_WRITE // 2]), st.integers(0, 4095)), max_size=5),
)
def test_a_frame_is_never_made_of_two_writes_and_a_short_write_is_reported(size, writes):
    assembler, length = FrameAssembler(packed_image("GREY", *size)), size[0] * size[1]
    frames, refusals = [], 0
    writes = [*writes, (0, 0), (0, 0)]
    for number, (missing, misalignment) in enumerate(writes):
        data, offset = memoryview(bytes([number]) * max(length + missing, 1)), 0
        refusals += 1
        with suppress(OSError):
            while offset < len(data):
                piece = data[offset : offset + LARGEST_WRITE - misalignment * (not offset)]
                if frame := assembler.add(offset, piece):
                    frames.append(bytes(frame.memory[: frame.size]))
                    frame.release()
                offset += len(piece)
            refusals -= 1
    assert all(frame == frame[:1] * length and not writes[frame[0]][0] for frame in frames)
    assert frames[-1][0] == len(writes) - 1 and bool(refusals) == any(missing for missing, _ in writes)
