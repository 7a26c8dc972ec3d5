"""Streams that outlast the daemon."""

import asyncio
import errno
import json
import os
import select
import subprocess
import threading
from pathlib import Path

import numpy
import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import COLOUR, DEMO, plain, profile, webcam
from tests.rig.outages import NO_AUTO_START, overheard_calls, stop
from tests.support.bus import running
from tests.support.frames import assert_bars, is_rising, number_of, state_becomes, take
from tests.support.process import open_files
from tests.support.waiting import until
from v4l2d.common import names
from v4l2d.kernel.constants import Colorspace
from v4l2d.simulator.spec import NodeSpec

WAYS = ["kill", "terminate"]


def is_waiting_thread_gone():
    return not any(thread.name == "v4l2d-wait" for thread in threading.enumerate())


def outage(rig, stream, how="kill"):
    stop(rig, how)
    state_becomes(stream, "waiting")


@pytest.mark.parametrize("how", WAYS)
def test_a_loop_goes_on_with_rising_numbers_and_all_its_frames(rig, demo, how):
    sequences, descriptors = [], len(open_files(os.getpid()))
    with v4l2d.capture(width=320, frames=30, queue=2, reconnect=True) as stream:
        for frame in stream:
            sequences.append(frame.sequence)
            if len(sequences) in (5, 15):
                stop(rig, how)
                rig.start(a=DEMO)
    assert (len(sequences), stream.reason) == (30, "complete") and is_rising(sequences)
    assert stream.statistics() == (30, sequences[-1] - sequences[0] + 1 - 30)
    del frame
    until(is_waiting_thread_gone)
    assert len(open_files(os.getpid())) <= descriptors


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"format": "mjpeg", "width": 320, "fps": 15},
        {"format": "rgb24", "width": 150, "height": 200, "exact": True, "flip": "both", "rotate": 90},
        {"width": 240, "height": 320, "rotate": 270},
        {"transport": "dmabuf", "width": 640},
        {"native": True, "format": "nv12", "width": 600},
        {"width": 320, "fps": 10},
    ],
    ids=str,
)
def test_the_new_daemon_gives_the_same_format(rig, demo, options):
    with demo.capture(reconnect=True, **options) as stream:
        shape = numpy.asarray(stream.read(30)).shape[1:]
        outage(rig, stream)
        rig.start(a=DEMO)
        assert numpy.asarray(stream.read(30)).shape[1:] == shape and stream.state == "running"
        [served] = v4l2d.active_streams()
        assert (served.format, served.object_path) == (stream.format, stream.path)


def test_clients_in_different_modes_each_get_their_own_again(rig, demo):
    with (
        demo.capture(width=320, fps=5, reconnect=True) as small,
        demo.capture(width=640, format="rgb24", reconnect=True) as large,
    ):
        for first, second in ((small, large), (large, small)):
            stop(rig)
            state_becomes(first, "waiting")
            rig.start(a=DEMO)
            take(first, 1)
            take(second, 9)  # More than its queue has kept from the old daemon.
            served = {(each.format.format, each.format.width, each.format.fps) for each in v4l2d.active_streams()}
            assert served == {("YUYV", 320, 5), ("RGB3", 640, 30)}


def test_the_colours_hold_when_a_larger_client_is_back_first(rig):
    with rig.plug(plain(colorspace=Colorspace.REC709)).capture(width=320, reconnect=True) as stream:
        stop(rig)
        rig.start()
        with rig.plug(plain(colorspace=Colorspace.REC709)).capture(width=640):
            take(stream, 9)  # More than its queue has kept from the old daemon.
            until(lambda: [each.format.encoding for each in v4l2d.active_streams()] == ["bt709", "bt709"])


def test_a_size_that_the_camera_has_lost_is_made_by_scaling(rig):
    with rig.plug(plain()).capture(format="rgb24", reconnect=True) as stream:
        outage(rig, stream)
        rig.start(a=plain(sizes=((320, 240),)))
        image = numpy.asarray(stream.read(30))
        assert image.shape == (480, 640, 3)
        assert_bars(image)


@pytest.mark.parametrize(
    ("options", "change"), [({}, {"rates": (5,)}), ({"transport": "dmabuf"}, {"sizes": ((320, 240),)})], ids=str
)
def test_a_format_that_cannot_be_had_ends_the_stream(rig, options, change):
    with rig.plug(plain()).capture(reconnect=True, **options) as stream:
        outage(rig, stream)
        rig.start(a=plain(**change))
        with pytest.raises(v4l2d.NotSupported, match=r"no longer gives the stream's format\. It gives YUYV"):
            stream.read(30)
        assert stream.reason == "format-changed"
        until(lambda: not v4l2d.active_streams())


def test_it_waits_for_its_own_camera_and_node(rig):
    twin_nodes = (COLOUR, NodeSpec(formats=("GREY",), interface=2))
    device = rig.plug(webcam(1, "A", nodes=twin_nodes))
    with v4l2d.capture(device.nodes[1].path, reconnect=True) as stream:
        outage(rig, stream)
        rig.start(a=webcam(1, "B", nodes=twin_nodes))
        with pytest.raises(v4l2d.Timeout, match="waiting"):
            stream.read(0.5)
        rig.plug(webcam(2, "A", nodes=twin_nodes), place="b")
        take(stream, 1)
        [served] = v4l2d.active_streams()
        assert served.interfaces[names.STREAM]["Node"] == device.nodes[1].object_path


def test_a_frame_of_the_old_daemon_stays_valid(rig, demo):
    with demo.capture(format="rgb24", width=320, reconnect=True) as stream:
        frame = stream.read(30)
        outage(rig, stream)
        rig.start(a=DEMO)
        take(stream, 10)
    assert_bars(numpy.asarray(frame))


def test_statistics_add_up_and_are_never_another_streams(rig, demo):
    with demo.capture(width=320, queue=2, reconnect=True) as stream:
        until(lambda: stream.statistics()[1] >= 3)
        rig.restart(a=DEMO)
        with v4l2d.capture(width=320, queue=8) as other:
            until(lambda: other.statistics()[0] == 8)
            given, dropped = stream.statistics()
            assert other.path == stream.path and given == 2 and dropped >= 3
            take(stream, 3)
            until(lambda: stream.statistics()[0] == 4 and stream.statistics()[1] > dropped)


def test_the_kill_switch_and_a_busy_camera_are_waited_out(rig):
    with rig.plug(webcam()).capture(reconnect=True) as stream:
        v4l2d.set_blocked(True)
        outage(rig, stream)
        rig.start()
        rig.plug(webcam(), (actions.fail, "reqbufs", errno.EBUSY))
        state_becomes(stream, "blocked")
        v4l2d.set_blocked(False)
        state_becomes(stream, "waiting")
        rig.apply(actions.mend)
        assert stream.read(30) and stream.state == "running"


def test_access_is_checked_again(system_rig):
    system_rig.tell("act_as", 0)
    with system_rig.plug(webcam()).capture(reconnect=True) as stream:
        outage(system_rig, stream)
        system_rig.start()
        system_rig.tell("act_as", 4242)
        system_rig.tell("plug", "a", webcam())
        with pytest.raises(v4l2d.NotAuthorized, match="video"):
            stream.read(30)
        assert stream.reason == "failed"


def test_one_descriptor_serves_an_event_loop_throughout(rig, demo):
    def run_until(condition):
        while not condition(stream.poll()):
            assert stream.fileno() == descriptor and loop.poll(30)

    with demo.capture(width=320, reconnect=True) as stream, select.epoll() as loop:
        loop.register(descriptor := stream.fileno(), select.EPOLLIN)
        for how in WAYS:
            stop(rig, how)
            run_until(lambda _: stream.state == "waiting")
            assert loop.poll(0) == []
            rig.start(a=DEMO)
            run_until(bool)
    assert stream.fileno() == -1


def test_a_camera_that_hangs_at_the_start_holds_up_neither_reading_nor_closing(rig):
    with rig.plug(webcam()).capture(reconnect=True) as stream:
        outage(rig, stream)
        rig.start()
        rig.plug(webcam(), (actions.hang, "streamon"))
        until(lambda: rig.apply(actions.count_handles))
        with pytest.raises(v4l2d.Timeout, match="waiting"):
            stream.read(0.1)
        assert stream.poll() is None
        reader = threading.Thread(target=list, args=(stream,))
        reader.start()
    reader.join(30)
    assert not reader.is_alive() and stream.reason == "closed"
    rig.kill()
    until(is_waiting_thread_gone)


def test_a_waiting_stream_neither_starts_the_daemon_nor_polls_it(rig, demo):
    with demo.capture(reconnect=True) as stream, overheard_calls() as calls:
        outage(rig, stream, "terminate")
        rig.start()
        until(lambda: any(call.member == "Capture" for call in calls()))
        with pytest.raises(v4l2d.Timeout):
            stream.read(1)
        [capture] = [call for call in calls() if call.destination == names.SERVICE]
        assert capture.flags & NO_AUTO_START
    until(is_waiting_thread_gone)


def test_asyncio_goes_on(rig, demo):
    async def story():
        sequences = []
        async with v4l2d.aio.capture(width=320, frames=20, reconnect=True) as stream:
            async for frame in stream:
                sequences.append(frame.sequence)
                if len(sequences) == 3:
                    restart = asyncio.create_task(asyncio.to_thread(rig.restart, a=DEMO))
                    await asyncio.to_thread(rig.process.wait)
            await restart
            return sequences, (await stream.statistics())[0]

    sequences, given = asyncio.run(story())
    assert len(sequences) == given == 20 and is_rising(sequences)


@pytest.mark.parametrize("how", WAYS)
@pytest.mark.parametrize("transport", ["shared", "pipe"])
def test_the_command_writes_only_whole_frames(rig, transport, how):
    """Its output is not read until the daemon has gone, so a pipe is cut within a frame."""
    rig.plug(webcam(), (actions.number_frames,))
    command = ("v4l2dctl", "capture", "--reconnect", "-n", 20, "--transport", transport)
    with running(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as recorder:
        until(lambda: any(stream.dropped for stream in v4l2d.active_streams()))
        stop(rig, how)
        rig.start()
        rig.plug(webcam(), (actions.number_frames,))
        data, complaints = recorder.communicate()
    size = 640 * 480 * 2
    assert (recorder.returncode, len(data)) == (0, 20 * size)
    assert all(b"gap" in line for line in complaints.splitlines())
    assert all(number_of(data[start : start + size]) for start in range(0, len(data), size))


def test_a_pipe_of_h264_has_all_its_frames_across_a_restart(rig):
    frame = b"\0\0\0\1\x65" + b"\x88" * 999
    camera = profile({"functions": [{"formats": [{"fourcc": "H264", "sizes": {"640x480": [30]}, "frames": [frame]}]}]})
    rig.plug(camera)
    with running("v4l2dctl", "capture", "--reconnect", "-n", 60, "--transport", "pipe", "-o", "clip.h264") as recorder:
        until(Path("clip.h264").exists)
        rig.restart()
        rig.plug(camera)
        assert recorder.wait() == 0 and Path("clip.h264").read_bytes() == frame * 60


def test_a_recording_plays_across_a_restart(rig, demo):
    rig.apply(actions.freeze_after, 10)  # So the recording cannot be complete before the restart.
    command = ("v4l2dctl", "capture", "--reconnect", "-n", 45, "--width", 320, "-o", "clip.mkv", "--json")
    with running(*command, stdout=subprocess.PIPE) as recorder:
        until(Path("clip.mkv").exists)
        rig.restart(a=DEMO)
        assert json.load(recorder.stdout)["frames"] == 45 and recorder.wait() == 0
    assert rig.log.count("began to capture") == 2


@pytest.mark.parametrize(("ending", "status", "cause"), [("close", 3, "closed"), ("stop", 4, "stopped")])
def test_a_pipe_that_may_not_go_on_says_why(rig, demo, ending, status, cause):
    command = ("v4l2dctl", "capture", "--transport", "pipe", "-o", "clip.raw", *["--reconnect"] * (ending == "close"))
    with running(*command, "--width", 320, stderr=subprocess.PIPE, text=True) as recorder:
        until(Path("clip.raw").exists)
        v4l2d.active_streams()[0].close() if ending == "close" else stop(rig, "terminate")
        assert recorder.wait() == status and cause in recorder.stderr.read()
