"""The camera file does as a driver does at the edges: of a buffer's life, of a stream, and of the ABI."""

import ctypes
import errno
import fcntl
import mmap
import os
import platform
import select
import socket
import struct
import sys
from contextlib import ExitStack, closing
from ctypes import c_int
from pathlib import Path
from types import SimpleNamespace

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import plain, webcam
from tests.support.bus import running
from tests.support.commands import CHECKOUT, run
from tests.support.frames import is_rising, number_of
from tests.support.process import status
from tests.support.v4l2_program import Program, buffer, errno_of, readiness, request
from tests.support.waiting import until
from v4l2d.bridges.files.filesystem import CameraFileSystem
from v4l2d.bridges.files.fuse import LARGEST_REQUEST, FuseRequest
from v4l2d.bridges.files.memory import BufferMemory, Mounter
from v4l2d.kernel import ioctls, structs

WITHOUT_PASSTHROUGH = "from v4l2d.bridges.files import fuse, service; fuse.INIT_PASSTHROUGH = 0; service.main()"
HAS_PASSTHROUGH = tuple(map(int, platform.release().split(".")[:2])) >= (6, 9)
BLACK = b"\x10\x80" * 320 * 240
MADV_PAGEOUT, FS_IOC_GETFLAGS = 21, 0x80086601


@pytest.fixture
def camera(rig):
    return rig.plug(webcam(), (actions.number_frames,))


@pytest.fixture
def path(camera, sandbox):
    return sandbox.share(camera)


@pytest.mark.parametrize("bridge", [(), ("-c", WITHOUT_PASSTHROUGH)], ids=["passthrough", "page cache"])
def test_a_frame_stays_in_its_mapping_after_streamoff_and_after_new_buffers(camera, sandbox, bridge):
    sandbox.start_bridge(*bridge)
    with Program(sandbox.share(camera)) as program:
        program.start()
        assert is_rising([number_of(program.frame()) for _ in range(5)])
        memory = program.maps[program.dequeue().index]
        frame = memory[:]

        def is_kept():
            memory.madvise(MADV_PAGEOUT), memory.madvise(mmap.MADV_DONTNEED)
            os.posix_fadvise(program.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            return memory[:] == frame

        for _ in range(2):
            program.call(ioctls.VIDIOC_STREAMOFF, c_int(1))
            assert is_kept()
            program.call(ioctls.VIDIOC_REQBUFS, request(0))
            assert is_rising(
                [number_of(frame) for frame in (program.start().frame(), *(program.frame() for _ in range(5)))]
            )
            assert is_kept()


def test_a_program_maps_the_bridges_own_memory_where_the_kernel_allows(sandbox, path):

    with Program(path, width=640, height=480) as program:  # Large, since the kernel counts pages in batches.
        program.start()
        memory = program.maps[program.dequeue().index]
        before = status(os.getpid(), "RssShmem")
        assert number_of(memory[:]) >= 0
        assert (status(os.getpid(), "RssShmem") > before) == HAS_PASSTHROUGH


def test_the_mounter_registers_only_sealed_memfds(sandbox):
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ExitStack() as stack, ours, theirs:
        sandbox.start("env", f"--chdir={CHECKOUT}", sys.executable, "-m", "v4l2d.bridges.mounter", stdin=theirs)
        device, *others = socket.recv_fds(ours, 99, 3)[1]
        stack.callback(os.close, device)
        mounter = stack.enter_context(closing(Mounter(device, *others)))
        CameraFileSystem(device, mounter, print).answer(FuseRequest(device, os.read(device, LARGEST_REQUEST)))  # INIT

        def is_registered(descriptor):
            stack.callback(os.close, descriptor)
            mounter.register(memory := SimpleNamespace(descriptor=descriptor))
            return bool(memory.backing_id)

        assert not is_registered(os.open(__file__, os.O_RDONLY)) and not is_registered(os.memfd_create("unsealed"))
        assert is_registered(BufferMemory(0, int).descriptor) == HAS_PASSTHROUGH


def test_a_users_buffers_have_a_limit_that_counts_what_is_still_mapped(rig, sandbox):
    path = sandbox.share(rig.plug(plain(sizes=((4096, 4096),))))  # Eight buffers are a quarter of the limit.
    with ExitStack() as stack:
        for _ in range(4):
            with Program(path) as program:
                assert program.call(ioctls.VIDIOC_REQBUFS, request(8)).count == 8
                stack.enter_context(mmap.mmap(program.descriptor, 4096))
        with Program(path) as program:
            assert errno_of(program.descriptor, ioctls.VIDIOC_REQBUFS, request(8)) == errno.ENOMEM
    with Program(path) as program:
        until(lambda: errno_of(program.descriptor, ioctls.VIDIOC_REQBUFS, request(8)) == 0)
        for _ in range(20):  # Twice round the file.
            assert program.call(ioctls.VIDIOC_REQBUFS, request(8)).count == 8


def test_libv4l2_frees_its_buffers_and_changes_the_format_after_streaming(path):
    library = ctypes.CDLL("libv4l2.so.0", use_errno=True)
    descriptor = library.v4l2_open(bytes(path), os.O_RDWR)

    def call(command, argument):
        assert library.v4l2_ioctl(descriptor, ctypes.c_ulong(command), ctypes.byref(argument)) == 0, ctypes.get_errno()
        return argument

    try:
        for width, height in ((320, 240), (640, 480)):
            image = call(ioctls.VIDIOC_G_FMT, structs.v4l2_format(type=1))
            image.fmt.pix.width, image.fmt.pix.height = width, height
            call(ioctls.VIDIOC_S_FMT, image), call(ioctls.VIDIOC_REQBUFS, request(2))
            call(ioctls.VIDIOC_QBUF, buffer()), call(ioctls.VIDIOC_STREAMON, c_int(1))
            assert call(ioctls.VIDIOC_DQBUF, buffer()).bytesused == width * height * 2
            call(ioctls.VIDIOC_STREAMOFF, c_int(1)), call(ioctls.VIDIOC_REQBUFS, request(0))
    finally:
        library.v4l2_close(descriptor)


@pytest.mark.parametrize("scope", ["all", "one"])
def test_a_block_turns_the_picture_black_for_as_long_as_it_lasts(camera, path, scope):
    set_blocked = v4l2d.set_blocked if scope == "all" else camera.set_blocked
    with Program(path) as program:
        program.start().frame()
        set_blocked(True)
        until(lambda: program.frame() == BLACK)
        assert all(program.frame() == BLACK for _ in range(8))
        set_blocked(False)
        until(lambda: program.frame() != BLACK)


@pytest.mark.parametrize(("ending", "code"), [("close", errno.EIO), ("unshare", errno.ENODEV)])
def test_an_ended_stream_is_readable_so_that_dqbuf_tells_and_polling_it_on_is_slow(camera, sandbox, path, ending, code):
    with Program(path) as program:
        program.start().frame()
        v4l2d.active_streams()[0].close() if ending == "close" else camera.set_sharing("off")
        until(lambda: program.drain() or readiness(program.descriptor) & select.POLLERR)
        assert readiness(program.descriptor) & select.POLLIN
        assert errno_of(program.descriptor, ioctls.VIDIOC_DQBUF, buffer()) == code
        polls = 0
        with running("sleep", 1) as second:
            while second.poll() is None:
                polls += bool(readiness(program.descriptor))
        assert 0 < polls < 100


def test_a_rate_below_the_cameras_slowest_is_given(rig, sandbox):
    with Program(sandbox.share(rig.plug(plain(rates=(30,)), (actions.number_frames,))), fps=3) as program:
        program.start().frame()
        first, second = (number_of(program.frame()) for _ in range(2))
        assert program.fps == 3 and second - first >= 9
    with Program(sandbox.file(v4l2d.device()), fps=29.97) as program:
        assert program.fps == 30


def test_querycap_gives_the_kernels_version_and_a_file_systems_ioctl_enotty(path):
    with Program(path) as program:
        version = program.call(ioctls.VIDIOC_QUERYCAP, structs.v4l2_capability()).version
        assert platform.release().startswith(f"{version >> 16}.{version >> 8 & 255}.")
        assert errno_of(program.descriptor, FS_IOC_GETFLAGS, bytearray(8)) == errno.ENOTTY


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the program is for x86")
@pytest.mark.parametrize("time", [(), ("-D_TIME_BITS=64", "-D_FILE_OFFSET_BITS=64")], ids=["time32", "time64"])
def test_a_32_bit_program_gets_a_frame(sandbox, path, time):
    Path("gnu").mkdir()
    Path("gnu/stubs-32.h").touch()  # All that the headers lack without a 32-bit C library.
    options = (
        "-m32",
        "-static",
        "-nostdlib",
        "-fno-pie",
        "-fno-stack-protector",
        "-I.",
        "-I/usr/include/x86_64-linux-gnu",
    )
    run("gcc", *options, *time, CHECKOUT / "tests/support/program32.c", "-o", "program32")
    frame = run(*sandbox.enter, "./program32", text=False).stdout
    assert len(frame) == len(BLACK) and number_of(frame) >= 0


def test_the_layout_of_32_bit_arm_with_64_bit_time_is_answered(path):
    with Program(path) as program:
        program.call(ioctls.VIDIOC_REQBUFS, request(2))
        argument = bytearray(struct.pack("=II72x", 1, 1))
        fcntl.ioctl(program.descriptor, 0xC0505609, argument)
        native = program.call(ioctls.VIDIOC_QUERYBUF, buffer(1))
        assert struct.unpack_from("=3I", argument, 60) == (1, native.m.offset, native.length)
