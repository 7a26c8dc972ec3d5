import asyncio
import gc
import pkgutil
import sys
import threading

import numpy
import pytest

import v4l2d
from tests.rig.hardware import webcam
from tests.support.commands import run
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
    program = "import sys, v4l2d; bytes(v4l2d.capture().read().data); print({'av', 'numpy', 'PySide6', 'gi', 'asyncio'} & {*sys.modules})"
    assert run(sys.executable, "-c", program).stdout == "set()\n"


def test_no_module_hides_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(v4l2d.__path__)} & {*v4l2d.__all__}
