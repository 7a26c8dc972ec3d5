"""The camera file, as unchanged programs use it."""

import errno
import mmap
import os
import select
import signal
import subprocess
import threading
from contextlib import ExitStack
from ctypes import c_int

import numpy
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import v4l2d
from tests.contract.capture import CameraFileContract
from tests.rig import actions
from tests.rig.hardware import DEMO, TV_CARD, plain, webcam
from tests.rig.outages import stop
from tests.support.commands import run
from tests.support.frames import assert_bars, decode, is_rising, number_of
from tests.support.process import holdings, wake_ups
from tests.support.v4l2_program import CAPTURE, Program, buffer, errno_of, readiness, request
from tests.support.waiting import until
from v4l2d.kernel import formats, ioctls, structs
from v4l2d.kernel.capabilities import query_capabilities
from v4l2d.kernel.constants import Colorspace
from v4l2d.kernel.handle import Handle, KernelFile
from v4l2d.simulator.spec import NodeSpec

CAMERA = webcam(nodes=(NodeSpec(),))


@pytest.fixture
def camera(rig):
    return rig.plug(CAMERA, (actions.number_frames,))


@pytest.fixture
def path(camera, sandbox):
    return sandbox.share(camera)


def numbers(program, count):
    return [number_of(program.frame()) for _ in range(count)]


def ffmpeg_picture(sandbox, *options):
    command = (
        "ffmpeg",
        "-f",
        "v4l2",
        *options,
        "-i",
        "/dev/video60",
        "-frames",
        1,
        "-c",
        "png",
        "-f",
        "image2pipe",
        "-",
    )
    return decode(run(*sandbox.enter, *command, text=False, stdin=subprocess.DEVNULL).stdout)


class TestContract(CameraFileContract):
    @pytest.fixture
    def open_node(self, demo, sandbox):
        path = str(sandbox.share(demo))
        with ExitStack() as stack:
            yield lambda: stack.enter_context(Handle(KernelFile(path), "the camera file"))


def test_it_offers_the_cameras_sizes_and_rates_in_three_formats_and_wakes_nothing(rig, path):
    with Program(path) as program:
        listed = formats.list_formats(program.handle, CAPTURE)
        assert query_capabilities(program.handle).card == "HD Webcam (shared)"
        assert not rig.apply(actions.count_handles)
    assert [entry.fourcc for entry in listed] == ["YUYV", "NV12", "MJPG"]
    for entry in listed:
        modes = [(size.width.low, size.height.low, size.rates) for size in entry.sizes]
        assert modes == [(*size, (30, 15, 5)) for size in ((1280, 720), (640, 480), (320, 240))]


def test_a_range_of_sizes_becomes_a_list(rig, sandbox):
    with Program(sandbox.share(rig.plug(TV_CARD)), width=730, height=580) as program:
        sizes = [(size.width.low, size.rates) for size in formats.list_formats(program.handle, CAPTURE)[0].sizes]
        assert {(720, (25,)), (640, (25,))} < set(sizes) and len(program.start().frame()) == 720 * 576 * 2


@pytest.mark.parametrize("name", ["yuyv422", "nv12", "mjpeg"])
def test_ffmpeg_gets_the_right_colours(demo, sandbox, name):
    sandbox.share(demo)
    image = ffmpeg_picture(sandbox, "-input_format", name, "-video_size", "1280x720")
    assert image.shape == (720, 1280, 3)
    assert_bars(image)


def test_a_bt709_camera_is_turned_into_the_bt601_that_browsers_assume(rig, sandbox):
    device = rig.plug(plain(colorspace=Colorspace.REC709))
    sandbox.share(device)
    through_the_file, own = ffmpeg_picture(sandbox).astype(int), decode(device.snapshot("png", width=640))
    assert numpy.abs(through_the_file - own)[200, 40::80].max() <= 4 and abs(int(own[200, 280, 1]) - 191) > 15


def test_each_opener_has_its_own_format_and_pages_and_the_camera_stops_with_the_last(rig, camera, path):
    with Program(path, width=1280, height=720) as large, Program(path, "NV12", fps=15) as small:
        with Program(path) as bystander, mmap.mmap(bystander.descriptor, 1 << 22) as own_pages:
            assert is_rising(numbers(large.start(), 10)) and len(small.start().frame()) == 320 * 240 * 3 // 2
            assert not any(own_pages[::512])
        seen = [(s.via, s.client_pid, s.format.width, s.format.fps) for s in v4l2d.active_streams()]
        assert seen == [("file", os.getpid(), 1280, 30), ("file", os.getpid(), 320, 15)]
        large.call(ioctls.VIDIOC_STREAMOFF, c_int(1))
        small.close()
        until(lambda: not rig.apply(actions.count_handles))


def test_reopening_through_proc_gives_no_look_at_the_frames(path):
    with Program(path) as program, pytest.raises(OSError, match="Stale"):
        program.start().frame()
        os.open(f"/proc/self/fd/{program.descriptor}", os.O_RDWR)


@pytest.mark.parametrize("kept_for", [0, 20])
def test_a_frame_survives_the_loss_of_its_pages_however_long_it_is_kept(path, kept_for):
    with Program(path) as program:
        kept = program.start().dequeue()
        memory = program.maps[kept.index]
        number = number_of(memory[:])
        assert is_rising([number, *numbers(program, kept_for)])
        memory.madvise(mmap.MADV_DONTNEED)
        os.posix_fadvise(program.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert number_of(memory[:]) == number


def test_a_program_may_draw_in_its_buffers(path):
    with Program(path) as program:
        program.start()
        for _ in range(12):
            filled = program.dequeue()
            number_of(program.maps[filled.index][:])
            program.maps[filled.index][1000:9000] = b"x" * 8000
            program.maps[filled.index].flush()
            program.call(ioctls.VIDIOC_QBUF, filled)


def test_read_gives_one_frame_at_a_time_and_serves_shell_tools(sandbox, path):
    with Program(path, width=1280, height=720) as program:
        os.set_blocking(program.descriptor, True)
        frames = [os.read(program.descriptor, 8 << 20) for _ in range(3)]
    assert {len(frame) for frame in frames} == {1280 * 720 * 2} and is_rising([number_of(frame) for frame in frames])
    until(lambda: v4l2d.device().in_use == "no")
    assert number_of(run(*sandbox.enter, "head", "--bytes", 640 * 480 * 2, "/dev/video60", text=False).stdout)
    assert run(*sandbox.enter, "sh", "-c", "ls /dev/v4l2d && df /dev/v4l2d").stdout.startswith("video60\n")


def test_without_direct_mapping_in_the_kernel_a_file_has_mmap_or_read(camera, sandbox):
    older = "from v4l2d.bridges.files import fuse, service; fuse.INIT_DIRECT_IO_ALLOW_MMAP = 0; service.main()"
    sandbox.start_bridge("-c", older)
    with Program(sandbox.share(camera)) as program:
        assert query_capabilities(program.handle).node_flags == 0x04200001 and is_rising(numbers(program.start(), 9))
    until(lambda: v4l2d.device().in_use == "no")
    assert number_of(run(*sandbox.enter, "head", "--bytes", 640 * 480 * 2, "/dev/video60", text=False).stdout)


def test_a_blocking_dequeue_waits_and_streamoff_ends_the_wait(path):
    with Program(path) as program:
        os.close(program.descriptor)
        program.descriptor = os.open(path, os.O_RDWR)
        program.start(2)
        assert [program.call(ioctls.VIDIOC_DQBUF, buffer()).index for _ in range(2)] == [0, 1]
        outcomes = []
        waiters = [
            threading.Thread(
                target=lambda: outcomes.append(errno_of(program.descriptor, ioctls.VIDIOC_DQBUF, buffer()))
            )
            for _ in range(2)
        ]
        for waiter in waiters:
            waiter.start()
        until(lambda: outcomes)
        program.call(ioctls.VIDIOC_STREAMOFF, c_int(1))
        until(lambda: outcomes == [errno.EBUSY, errno.EINVAL])


def test_a_stalled_or_killed_reader_delays_nobody_and_leaves_nothing(rig, sandbox, path):
    with Program(path) as first:
        first.start().frame()
    until(lambda: holdings(sandbox.bridge.pid)[1] == 2 and v4l2d.device().in_use == "no")
    before = holdings(sandbox.bridge.pid)
    with Program(path) as stalled, Program(path) as healthy:
        stalled.start()
        reader = sandbox.start("cat", "/dev/video60", stdout=subprocess.DEVNULL)
        until(lambda: len(v4l2d.active_streams()) == 2)
        reader.send_signal(signal.SIGSTOP)
        assert is_rising([healthy.start().dequeue().sequence, *(healthy.frame() and n for n in range(1, 40))])
        reader.send_signal(signal.SIGCONT)
        v4l2d.set_blocked(True)  # So that it is killed while it waits for a frame.
        reader.kill()
        reader.wait()
    until(lambda: holdings(sandbox.bridge.pid) == before and not v4l2d.active_streams())


def test_a_stream_outlasts_a_replug_and_the_daemon(rig, sandbox, path):
    with Program(path) as program:

        def goes_on():
            program.drain()
            assert is_rising(numbers(program, 8)[4:])
            assert [(s.via, s.client_pid) for s in v4l2d.active_streams()] == [("file", os.getpid())]

        program.start()
        rig.unplug()
        assert sandbox.entries() == ["v4l2d", "video60"]
        rig.plug(CAMERA, (actions.number_frames,))
        goes_on()
        for how in ("terminate", "kill"):
            stop(rig, how)
            rig.start()
            rig.plug(CAMERA, (actions.number_frames,))
            goes_on()
        rig.unplug()
    until(lambda: not sandbox.entries())


@pytest.mark.parametrize("fourcc", ["YUYV", "NV12", "MJPG"])
def test_a_program_gets_black_frames_through_a_long_absence_even_if_it_restarts(rig, demo, sandbox, fourcc):
    with Program(sandbox.share(demo), fourcc) as program:
        program.start().frame()
        rig.unplug()
        until(lambda: program.drain() or not readiness(program.descriptor, 0.5))
        program.call(ioctls.VIDIOC_STREAMOFF, c_int(1))
        frame = program.start().frame()
        name = {"YUYV": "yuyv422", "NV12": "nv12"}.get(fourcc)
        source = ("-f", "rawvideo", "-pix_fmt", name, "-s", "320x240") if name else ()
        png = run(
            "ffmpeg", "-xerror", *source, "-i", "-", "-c", "png", "-f", "image2pipe", "-", input=frame, text=False
        )
        assert decode(png.stdout).shape == (240, 320, 3) and not decode(png.stdout).any()
        program.call(ioctls.VIDIOC_STREAMOFF, c_int(1))
        until(lambda: not v4l2d.active_streams())


def test_the_kill_switch_stops_a_program_and_close_ends_it(path):
    with Program(path) as program, Program(path) as latecomer:
        program.start().frame()
        v4l2d.set_blocked(True)
        until(lambda: len(set(program.frame())) == 2)  # Black.
        with pytest.raises(PermissionError):
            latecomer.start()
        v4l2d.set_blocked(False)
        until(lambda: len(set(program.frame())) > 2)
        v4l2d.active_streams()[0].close()
        until(lambda: program.drain() or readiness(program.descriptor) & select.POLLERR)
        assert errno_of(program.descriptor, ioctls.VIDIOC_DQBUF, buffer()) == errno.EIO
        latecomer.call(ioctls.VIDIOC_STREAMON, c_int(1))
        assert numbers(latecomer, 3)


def test_a_busy_camera_gives_ebusy_and_starts_later(rig, path):
    rig.apply(actions.fail, "streamon", errno.EBUSY, 1)
    with Program(path) as program:
        with pytest.raises(OSError, match="busy"):
            program.start()
        program.call(ioctls.VIDIOC_STREAMON, c_int(1))
        assert numbers(program, 3)


def test_a_control_that_a_program_sets_is_not_remembered(rig, camera, path):
    with Program(path) as program:
        program.call(ioctls.VIDIOC_S_CTRL, structs.v4l2_control(0x980900, 7))
    assert camera.get_controls("brightness") == {"brightness": 7}
    assert "brightness" not in (rig.directory / "state/state.json").read_text()


def test_a_user_may_have_64_files_open(path):
    with ExitStack() as stack:
        for _ in range(64):
            stack.callback(os.close, os.open(path, os.O_RDWR))
        with pytest.raises(OSError, match="Too many open files"):
            os.open(path, os.O_RDWR)
    until(lambda: run("head", "--bytes=0", path, check=False).returncode == 0)


def test_a_flood_of_lookups_leaves_a_stream_its_frames(sandbox, path):
    flood = (
        "import os, threading\ndef look():\n  while True: os.stat('/dev/video60')\n"
        "for _ in range(200): threading.Thread(target=look).start()\nprint(flush=True)"
    )
    user = ("setpriv", "--reuid=4242", "--regid=4242", "--clear-groups")
    with Program(path) as program:
        assert sandbox.start(*user, "/usr/bin/python3", "-Ic", flood, stdout=subprocess.PIPE).stdout.readline()
        program.start()
        until(lambda: (seen := numbers(program, 30))[-1] - seen[0] == 29)


def test_an_idle_bridge_never_wakes(sandbox, path):
    with Program(path) as program:
        program.start().frame()

    def sleeps():
        before = wake_ups(sandbox.bridge.pid)
        run("sleep", 3)
        return wake_ups(sandbox.bridge.pid) == before

    until(lambda: holdings(sandbox.bridge.pid)[1] == 2)
    until(sleeps)


SMALL_NUMBERS = st.lists(st.sampled_from([0, 1, 1, 1, 2, 3, 8, 640, 0x980900, 2**31, 2**32 - 1]), max_size=20)
CALLS = st.one_of(
    st.tuples(
        st.sampled_from(sorted(ioctls.NAMES)), SMALL_NUMBERS.map(lambda words: numpy.array(words, "u4").tobytes())
    ),
    st.tuples(st.sampled_from(sorted(ioctls.NAMES)) | st.integers(0, 255).map(lambda n: 0xC0405600 | n), st.binary()),
    st.sampled_from(
        [
            *((ioctls.VIDIOC_REQBUFS, bytes(request(count))) for count in (0, 2)),
            *((ioctls.VIDIOC_QBUF, bytes(buffer(index))) for index in (0, 1)),
            (ioctls.VIDIOC_DQBUF, bytes(buffer())),
            *((command, bytes(c_int(1))) for command in (ioctls.VIDIOC_STREAMON, ioctls.VIDIOC_STREAMOFF)),
        ]
    ),
)


def test_any_calls_in_any_order_get_a_drivers_errno(rig, sandbox):
    path = sandbox.share(rig.plug(DEMO))
    usual = {0, errno.EINVAL, errno.ENOTTY, errno.EBUSY, errno.EAGAIN, errno.ERANGE, errno.EACCES}

    @settings(max_examples=100, suppress_health_check=list(HealthCheck))
    @given(st.lists(CALLS, min_size=5, max_size=30))
    def check(calls):
        with Program(path) as program:
            for command, data in calls:
                assert errno_of(program.descriptor, command, bytearray(data.ljust(1024, b"\0")[:1024])) in usual

    check()
    with Program(path) as program:
        assert program.start().frame()
