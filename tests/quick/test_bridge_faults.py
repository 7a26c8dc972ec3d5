"""Whatever fails in a bridge, the program gets an error, its stream is closed, and other programs go on."""

import errno
import json
import math
import os
import select
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from ctypes import c_int
from fractions import Fraction
from pathlib import Path

import pytest

import v4l2d
from tests.rig import actions, stepwise
from tests.rig.hardware import plain, webcam
from tests.support import faulty_bridge
from tests.support.bus import running
from tests.support.commands import CHECKOUT, run
from tests.support.pipewire import consuming, private_pipewire, running_bridge
from tests.support.v4l2_program import CAPTURE, Program, buffer
from tests.support.waiting import until
from v4l2d.bridges.feed import FeedMode
from v4l2d.bridges.pipewire import node as pipewire_node
from v4l2d.bridges.pipewire.modes import LinkOffer
from v4l2d.kernel import formats, ioctls

FILES, PIPEWIRE = "v4l2d.bridges.files.", "v4l2d.bridges.pipewire."


@pytest.fixture
def share_with_fault(rig, sandbox):
    def share(target):
        sandbox.start_bridge(*faulty_bridge.arguments("files.service", target))
        return sandbox.share(rig.plug(webcam()))

    yield share
    log = sandbox.log.read_text()
    sandbox.log.write_text("")  # The sandbox would fail the test for the traceback.
    assert faulty_bridge.MESSAGE in log, log


@contextmanager
def bystanding(path):
    """A program that uses read(), and so none of the code for mmap. It must be the only one left, and get frames."""
    with Program(path) as program:
        os.set_blocking(program.descriptor, True)
        assert os.read(program.descriptor, 1 << 20)
        [own] = v4l2d.active_streams()
        yield
        until(lambda: [stream.object_path for stream in v4l2d.active_streams()] == [own.object_path])
        assert all(os.read(program.descriptor, 1 << 20) for _ in range(4))  # More than the bridge keeps.


def blocking_program(path):
    program = Program(path)
    os.close(program.descriptor)
    program.descriptor = os.open(path, os.O_RDWR)
    return program


def error_of_streaming(program):
    with pytest.raises(OSError) as failure:
        while True:
            program.call(ioctls.VIDIOC_QBUF, program.call(ioctls.VIDIOC_DQBUF, buffer()))
    return failure.value.errno


def is_undone(sandbox):
    return not sandbox.entries() and "v4l2d" not in sandbox.mounts.read_text()


@pytest.mark.parametrize("target", [FILES + "buffers:MmapBuffers.fill", FILES + "buffers:MmapBuffers.enqueue"])
def test_a_fault_while_a_program_streams_ends_its_stream_alone(share_with_fault, target):
    path = share_with_fault(target)
    with blocking_program(path) as program:
        with bystanding(path):
            program.start().frame()
            faulty_bridge.set_off()
            assert error_of_streaming(program) == errno.EIO
        program.call(ioctls.VIDIOC_STREAMOFF, c_int(1))
        assert program.start().frame()


@pytest.mark.parametrize(
    ("target", "code"),
    [("thread:caller", errno.ENOMEM), ("thread:capture", errno.ENOMEM), (FILES + "capture:copy_context", errno.EIO)],
)
def test_a_fault_at_streamon_fails_that_call_and_leaves_no_stream(share_with_fault, target, code):
    path = share_with_fault(target)
    with Program(path) as program:
        with bystanding(path):
            faulty_bridge.set_off()
            with pytest.raises(OSError) as failure:
                while True:  # The bystander's thread may still be there to take the first call.
                    program.start().call(ioctls.VIDIOC_STREAMOFF, c_int(1))
            assert failure.value.errno == code
        program.call(ioctls.VIDIOC_STREAMON, c_int(1))
        assert program.frame()


def test_streamoff_closes_a_paused_stream_that_no_thread_can_expire(share_with_fault):
    with Program(share_with_fault("thread:parked")) as program:
        program.start().frame()
        faulty_bridge.set_off()
        v4l2d.set_blocked(True)
        until(lambda: len(set(program.frame())) == 2)  # Black.
        program.call(ioctls.VIDIOC_STREAMOFF, c_int(1))
        until(lambda: not v4l2d.active_streams())


def test_a_camera_whose_modes_cannot_be_listed_costs_no_other_its_file(rig, sandbox, share_with_fault):
    share_with_fault("v4l2d.client.modes:offered_modes")
    first, second = v4l2d.device(), rig.plug(webcam(2, "B2", "Other"), place="b")
    faulty_bridge.set_off()  # The bridge asks by name, so the first camera meets it.
    with Program(sandbox.share(second)) as program:
        assert program.start().frame() and first.id in sandbox.log.read_text()


def test_the_bridge_exits_and_all_is_undone_when_the_fuse_thread_dies(rig, sandbox, share_with_fault):
    with blocking_program(share_with_fault(FILES + "filesystem:Throttle.spend")) as program:
        program.start().frame()
        faulty_bridge.set_off()
        assert error_of_streaming(program) in (errno.ECONNABORTED, errno.ENOTCONN)
    assert sandbox.bridge.wait() == 1
    until(lambda: is_undone(sandbox) and not rig.apply(actions.is_streaming))


@pytest.mark.parametrize("target", ["thread:fuse", FILES + "service:_nodes_to_close"])
def test_the_bridge_exits_and_all_is_undone_when_it_cannot_set_a_file_up(rig, sandbox, target):
    sandbox.start_bridge(*faulty_bridge.arguments("files.service", target))
    faulty_bridge.set_off()
    rig.plug(webcam()).set_sharing("on")
    assert sandbox.bridge.wait() == 1 and faulty_bridge.MESSAGE in sandbox.log.read_text()
    sandbox.log.write_text("")
    until(lambda: is_undone(sandbox) and v4l2d.device().sharing_error)


def test_the_bridge_exits_and_all_is_undone_when_its_fuse_connection_is_aborted(rig, sandbox):
    with Program(sandbox.share(rig.plug(webcam()))) as program:
        program.start().frame()
        run(*sandbox.enter, "umount", "--force", "/dev/v4l2d", check=False)  # It aborts, and then finds the mount busy.
        assert sandbox.bridge.wait(30) == 1
    until(lambda: is_undone(sandbox) and not v4l2d.active_streams())


def test_the_mounter_outlasts_a_fault_in_one_step_and_undoes_all_when_its_loop_dies(sandbox):
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    command = (
        "env",
        f"--chdir={CHECKOUT}",
        sys.executable,
        *faulty_bridge.arguments("mounter", "v4l2d.bridges.mounter:_link"),
    )
    with ours:
        with theirs:
            mounter = sandbox.start(*command, stdin=theirs)
        assert ours.recv(99) == b"mounted"
        faulty_bridge.set_off()
        ours.send(b'{"links": ["video60", "video61"], "closed": []}')
        assert json.loads(ours.recv(999)) == {"video60": faulty_bridge.MESSAGE} and "video61" in sandbox.entries()
        ours.send(b"{}")
        assert mounter.wait() == 1 and is_undone(sandbox)


@pytest.fixture
def pipewire(bus, monkeypatch):
    with private_pipewire() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        server.start()
        yield server


@contextmanager
def faulty_pipewire_bridge(target):
    log = Path("bridge.log")
    command = (sys.executable, *faulty_bridge.arguments("pipewire.service", target))
    with log.open("w") as output, running(*command, cwd=CHECKOUT, stderr=output) as process:
        try:
            yield process
        finally:
            print(log.read_text())
    assert faulty_bridge.MESSAGE in log.read_text()


def share(device, pipewire):
    device.set_sharing("on")
    until(lambda: f"v4l2d.{device.id}" in pipewire.cameras())
    return f"v4l2d.{device.id}"


def is_lit(picture):
    return picture.max() > 100


@pytest.mark.parametrize("target", [PIPEWIRE + "node:LinkBuffer.__init__", "v4l2d.bridges.feed:black_frame"])
def test_a_fault_in_one_node_makes_it_anew_and_spares_the_others(rig, pipewire, target):
    """The first fault is in a callback of libpipewire's, and the second comes while the node has a stream."""
    with faulty_pipewire_bridge(target) as bridge:
        other, name = share(rig.plug(plain(), place="b"), pipewire), share(rig.plug(webcam()), pipewire)
        serial = pipewire.cameras()[name]["props"]["object.serial"]
        with consuming(other) as bystander:
            bystander.sees(is_lit)
            [own] = v4l2d.active_streams()
            rig.apply(actions.freeze_after, 3)
            faulty_bridge.set_off()
            with consuming(name):
                until(lambda: not Path("fault").exists())
            until(lambda: pipewire.cameras().get(name, {"props": {}})["props"].get("object.serial", serial) != serial)
            until(lambda: [stream.object_path for stream in v4l2d.active_streams()] == [own.object_path])
            bystander.sees(is_lit)
        assert bridge.poll() is None


def test_a_camera_that_gets_no_thread_is_offered_later(rig, pipewire):
    with faulty_pipewire_bridge("thread:camera") as bridge:
        faulty_bridge.set_off()
        share(rig.plug(plain()), pipewire)
        assert bridge.poll() is None


def test_the_pipewire_bridge_exits_when_its_main_loop_dies(rig, pipewire):
    with faulty_pipewire_bridge(PIPEWIRE + "service:_matters") as bridge:
        share(rig.plug(plain()), pipewire)
        faulty_bridge.set_off()
        rig.plug(webcam(), place="b")
        assert bridge.wait(30) == 1
        until(lambda: not pipewire.cameras())


def test_libpipewire_counts_a_buffers_consumers_where_the_node_resets_them(pipewire, monkeypatch):
    """The node relies on this to take buffers back from a stalled consumer, and PipeWire does not promise it."""
    monkeypatch.setattr(pipewire_node, "_LONGEST_HOLD", math.inf)
    mode = FeedMode("YUYV", 16, 16, Fraction(30))
    properties = {"media.class": "Video/Source", "node.name": "pinned"}
    stalling = (
        "gst-launch-1.0 pipewiresrc target-object=pinned ! video/x-raw ! identity sleep-time=900000000 ! fakesink"
    )
    with closing(pipewire_node.PipeWireNode(properties, [LinkOffer(mode)])) as node:

        def dispatched():
            while select.select([node], [], [], 0)[0]:
                node.dispatch()
            return node

        def sends():
            return dispatched().send(bytes(mode.buffer_size), 0, 0, 0)

        until(lambda: dispatched().is_listed)
        with running(*stalling.split(), stdout=subprocess.DEVNULL):
            until(lambda: dispatched().streaming_mode)
            counters = [each.readers for each in node._buffers.values()]
            assert counters and None not in counters
            until(lambda: not sends() and all(counter.value > 0 for counter in counters))
            assert not any(sends() for _ in counters)
            for counter in counters:
                counter.value = 0
            until(sends)


def test_a_stepwise_camera_gets_one_list_of_modes_from_the_file_the_node_and_the_client(rig, sandbox, pipewire):
    device = rig.plug(plain(), (stepwise.list_sizes_up_to_1080p,))
    by_client = {(mode.width, mode.height, rate) for mode in device.offered_modes() for rate in mode.rates}
    with Program(sandbox.share(device)) as program:
        sizes = formats.list_formats(program.handle, CAPTURE)[0].sizes
    with running_bridge():
        [node] = until(lambda: [each for each in pipewire.cameras().values() if each["params"].get("EnumFormat")])
    listed = node["params"]["EnumFormat"]
    by_node = {(each["size"]["width"], each["size"]["height"], each["framerate"]["num"]) for each in listed}
    by_file = {(size.width.low, size.height.low, rate) for size in sizes for rate in size.rates}
    assert by_file == by_node == by_client >= {(1920, 1080, 30), (1280, 720, 30), (640, 480, 30)}
