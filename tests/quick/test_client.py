import asyncio
import gc
import pkgutil
import sys
import threading
import time

import numpy
import pytest

import v4l2d
from tests.releases.installation import RELEASES, Installation
from tests.rig import actions
from tests.rig.hardware import webcam
from tests.support.commands import ctl, ctl_json, run
from tests.support.frames import assert_bars, is_rising, take
from tests.support.waiting import until
from v4l2d.simulator.spec import NodeSpec


def test_a_frame_is_a_read_only_array_that_copies_nothing(demo):
    with v4l2d.capture("demo camera", width=1280, height=720, format="rgb24", frames=3) as stream:
        frames = [(frame.timestamp_ns, numpy.asarray(frame), numpy.frombuffer(frame.data, "u1")) for frame in stream]
    assert stream.reason == "complete" and len(frames) == 3 and is_rising([stamp for stamp, _, _ in frames])
    _, image, memory = frames[0]
    assert image.shape == (720, 1280, 3) and not image.flags.writeable and numpy.shares_memory(image, memory)


def test_a_view_outlives_its_frame_its_stream_and_the_daemon(rig, demo):
    with demo.capture(format="rgb24") as stream:
        image, data = numpy.asarray(frame := stream.read()), frame.data
        take(stream, 10)
    del frame, stream
    rig.kill()
    gc.collect()
    assert_bars(image)
    assert bytes(data) == image.tobytes()


def test_latest_skips_what_is_waiting(demo):
    with demo.capture(queue=3) as stream:
        until(lambda: stream.statistics()[0] == 3)
        assert stream.read(latest=True).sequence >= 2


def stall(stream):
    """Leave the stream unread until its queue has long been full. Returns a time after that."""
    dropped = stream.statistics()[1]
    until(lambda: stream.statistics()[1] > dropped + 5)
    now = time.monotonic_ns()
    until(lambda: stream.statistics()[1] > dropped + 8)
    return now


@pytest.mark.parametrize("queue", [1, 2, 8])
def test_latest_after_a_pause_is_a_new_frame(demo, queue):
    with demo.capture(width=320, queue=queue) as stream:
        for _ in range(2):
            paused_at = stall(stream)
            assert stream.read(30, latest=True).timestamp_ns > paused_at


def test_latest_after_a_pause_is_a_new_frame_in_asyncio(demo):
    async def story():
        async with v4l2d.aio.capture(width=320) as stream:
            paused_at = stall(stream._blocking)
            assert (await stream.read(latest=True)).timestamp_ns > paused_at

    asyncio.run(story())


def test_latest_gives_an_old_frame_when_no_new_one_can_come(rig):
    device = rig.plug(webcam())
    with device.capture() as stream:
        stall(stream)
        assert stream.poll(latest=True)
        stall(stream)
        assert stream.read(0, latest=True)
        stall(stream)
        v4l2d.set_blocked(True)
        assert stream.read(latest=True) and stream.state == "blocked"
        v4l2d.set_blocked(False)
        stall(stream)
        rig.unplug()
        assert stream.read(latest=True)
        with pytest.raises(v4l2d.Disconnected):
            stream.read(latest=True)


def test_latest_gives_the_last_frame_of_a_stream_that_ends_while_it_waits(rig):
    with rig.plug(webcam()).capture() as stream:
        stall(stream)
        rig.apply(actions.freeze_after, 0)
        (closer := threading.Timer(0.2, v4l2d.active_streams()[0].close)).start()
        assert stream.read(latest=True) and not list(stream) and stream.reason == "closed"
        closer.join()


def test_the_error_of_a_failed_stream_gives_the_daemons_cause(rig):
    with rig.plug(webcam(), (actions.number_frames, (0.5,))).capture(format="YUYV") as stream:
        with pytest.raises(v4l2d.Failed, match=r"^The stream ended: failed\. .*frame.* `journalctl"):
            stream.read(60)
        assert stream.reason == "failed"


def test_it_works_with_the_first_releases_daemon(bus):
    with Installation.from_git(RELEASES[0]).serving("state"), v4l2d.capture(native=False) as stream:
        assert stream.read(30) and v4l2d.device().mode == {} and v4l2d.active_streams()[0].measured_fps == 0
        assert all("YUYV 1280x720 at 30 fps" in ctl(command).stdout for command in ("who", "info"))
        assert ctl_json("capture", "-n", 1, "-o", "one.raw", "--wait")["frames"] == 1


def test_statistics_outlast_the_stream(demo):
    with demo.capture(frames=3) as stream:
        until(lambda: not v4l2d.active_streams())
        assert stream.statistics()[0] == 3
        assert len(list(stream)) == 3 and stream.statistics()[0] == 3
    assert stream.statistics()[0] == 3


@pytest.mark.parametrize("reconnect", [False, True])
def test_a_forked_child_closes_only_its_own_copy(demo, reconnect):
    program = f"""if True:
        import os, select, v4l2d
        with v4l2d.capture(width=320, frames=20, reconnect={reconnect}) as stream:
            stream.read()
            if os.fork():
                os.wait()
                print(select.select([stream], [], [], 30)[0] == [stream], len(list(stream)), stream.reason)
    """
    assert run(sys.executable, "-c", program).stdout == "True 19 complete\n"


def test_a_selector_that_is_no_text_names_the_devices(demo):
    for call in (v4l2d.capture, v4l2d.device, v4l2d.set_default, v4l2d.forget):
        for selector in (0, None, b"desk"):
            with pytest.raises(v4l2d.InvalidArgument, match=demo.id):
                call(selector)


@pytest.mark.parametrize(
    "program",
    [
        "import v4l2d.aio; assert v4l2d.aio.capture and v4l2d.capture",
        "import v4l2d; assert v4l2d.errors.Busy is v4l2d.Busy and 'errors' in dir(v4l2d)",
        "from v4l2d import aio, errors; from v4l2d.errors import Busy",
    ],
)
def test_the_public_modules_import_in_every_way(program):
    assert run(sys.executable, "-c", program).stderr == ""


def test_closing_wakes_a_reader_on_another_thread(demo):
    with demo.capture() as stream:
        v4l2d.set_blocked(True)
        reader = threading.Thread(target=list, args=(stream,))
        reader.start()
        until(lambda: stream.state == "blocked")
    reader.join(30)
    assert not reader.is_alive()


def test_the_path_of_a_capture_node_captures_from_that_node(rig):
    device = rig.plug(webcam(nodes=(*webcam().nodes, NodeSpec(formats=("GREY",), interface=2))))
    with v4l2d.capture(device.nodes[-1].path) as stream:
        assert stream.format.format == "GREY"


def test_asyncio(rig, demo):
    async def count(**options):
        async with v4l2d.aio.capture(frames=5, **options) as stream:
            return len([frame.sequence async for frame in stream])

    async def story():
        assert [device.id for device in await v4l2d.aio.devices()] == [demo.id]
        assert await asyncio.gather(count(), count(format="grey")) == [5, 5]
        async with v4l2d.aio.monitor() as events:
            rig.tell("plug", "b", webcam())
            async for event in events:
                if event.kind == "added":
                    return event.name
        return None

    assert asyncio.run(story()) == "HD Webcam"


def test_a_monitor_follows_the_daemon_through_a_restart(rig, demo):
    with v4l2d.monitor(present=True) as events:
        demo.set_controls(brightness=1)
        demo.set_alias("desk")
        rig.restart(b=webcam())
        seen = [(event.kind, event.name) for event in (events.read(30) for _ in range(5))]
    assert seen == [
        *((kind, demo.name) for kind in ("added", "controls", "changed", "removed")),
        ("added", "HD Webcam"),
    ]


def test_the_session_bus_is_used_only_if_the_daemon_is_there(demo, monkeypatch):
    monkeypatch.delenv("V4L2D_BUS")
    for missing in ("SYSTEM", "SESSION"):
        with monkeypatch.context() as patch:
            patch.setenv(f"DBUS_{missing}_BUS_ADDRESS", "unix:path=/nowhere")
            assert v4l2d.device().id == demo.id
    monkeypatch.setenv("V4L2D_BUS", "usb")
    with pytest.raises(v4l2d.InvalidArgument, match="session or system"):
        v4l2d.devices()


def test_the_client_loads_no_large_library(demo):
    large = {"av", "numpy", "PySide6", "gi", "asyncio", "v4l2d.client.waiting"}
    program = f"import sys, v4l2d; bytes(v4l2d.capture(reconnect=True).read().data); print({large} & {{*sys.modules}})"
    assert run(sys.executable, "-c", program).stdout == "set()\n"


def test_no_module_hides_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(v4l2d.__path__)} & {*v4l2d.__all__}
