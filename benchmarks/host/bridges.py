"""What each bridge's process costs for a frame, against one plain copy of it, and a call against its decoding."""

import itertools
import mmap
import os
import pickle
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, chdir, closing
from pathlib import Path
from unittest import mock

import v4l2d
from benchmarks.report import spread, table
from tests.rig import footage
from tests.rig.hardware import board
from tests.support.bus import running
from tests.support.pipewire import private_pipewire, running_bridge
from tests.support.process import cpu_seconds, wake_ups
from tests.support.sandbox import Sandbox
from tests.support.v4l2_program import Program
from tests.support.waiting import until
from v4l2d.kernel import ioctls
from v4l2d.simulator.spec import NodeSpec

from .bench import FPS, Bench, ratio
from .peers import libyuv_decoder
from .scene import HD, frames

_WIDTH, _HEIGHT = 1280, 720
_SIZE = _WIDTH * _HEIGHT * 2
_BUFFERS = 4
_FFMPEG = f"ffmpeg -nostdin -v error -f v4l2 -input_format yuyv422 -s {_WIDTH}x{_HEIGHT} -i {{}} -c copy -f null -"
_PIPEWIRESRC = f"gst-launch-1.0 -q pipewiresrc target-object={{}} ! video/x-raw,format=YUY2,width={_WIDTH} ! fakesink"
_COPY = "A plain copy of each frame"


def _bridge_cost(bench: Bench, pid: int, reader: Sequence[object]) -> float:
    with running(*reader, stdout=subprocess.DEVNULL):
        until(lambda: [stream for stream in v4l2d.active_streams() if stream.frames > FPS])
        count, cpu = v4l2d.active_streams()[0].frames, cpu_seconds(pid)
        time.sleep(bench.seconds)
        cost = (cpu_seconds(pid) - cpu) / (v4l2d.active_streams()[0].frames - count)
    until(lambda: not v4l2d.active_streams())
    return cost * 1000


def _copy_cost(bench: Bench) -> float:
    """Only the copy is timed, of each frame as it arrives, into the next of a few buffers."""
    buffers, costs = [memoryview(mmap.mmap(-1, _SIZE)) for _ in range(_BUFFERS)], []
    with v4l2d.capture(format="YUYV", frames=FPS + round(FPS * bench.seconds)) as stream:
        for frame, buffer in zip(stream, itertools.cycle(buffers)):
            data, began = frame.data, time.thread_time()
            buffer[:] = data
            costs.append(time.thread_time() - began)
    return sum(costs[FPS:]) / len(costs[FPS:]) * 1000  # The first second has the page faults.


def _cached_copy_cost() -> float:
    source, target, began = memoryview(bytearray(os.urandom(_SIZE))), memoryview(bytearray(b"1") * _SIZE), 0.0
    for number in range(-10, 100):
        began = began if number else time.thread_time()
        target[:] = source
    return (time.thread_time() - began) * 10


def _call_cost(bench: Bench, path: Path, bridge: int) -> list[float]:
    """Of the daemon, the bridge, and this process, which polls, dequeues and decodes as a browser does."""
    decode, daemon = libyuv_decoder(), bench.rig.process.pid
    with Program(path, "MJPG", *HD, FPS) as browser:

        def clocks_after(count: int) -> list[float]:
            for _ in range(count):
                filled = browser.dequeue()
                decode(browser.maps[filled.index], filled.bytesused)
                browser.call(ioctls.VIDIOC_QBUF, filled)
            # The simulated sensor does the work of the camera and its DMA.
            return [
                cpu_seconds(daemon) - int(sensor.read_text().split()[0]) / 1e9,
                cpu_seconds(bridge),
                time.process_time(),
            ]

        browser.start()
        sensor = Path(f"/proc/{daemon}/task/{bench.rig.apply(footage.sensor_thread)}/schedstat")
        count = round(FPS * bench.seconds)
        before, after = clocks_after(FPS // 2), clocks_after(count)
    until(lambda: not v4l2d.active_streams())
    return [(late - early) / count * 1000 for early, late in zip(before, after, strict=True)]


def _measure_a_call(bench: Bench) -> None:
    jpegs, decode = frames("MJPG"), libyuv_decoder()
    with tempfile.TemporaryDirectory() as directory, chdir(directory), closing(Sandbox()) as sandbox:
        Path("frames").write_bytes(pickle.dumps(jpegs))
        camera = board(NodeSpec(formats=("MJPG",), sizes=(HD,), rates=(FPS,)), bus_info="platform:call")
        device = sandbox.plug(bench.rig, camera, (footage.play, f"{directory}/frames"))
        path = sandbox.share(device, "in-place")
        results = bench.take_turns(
            {
                "call": lambda: _call_cost(bench, path, sandbox.bridge.pid),
                "alone": lambda: [bench.call(decode, jpegs)],
            }
        )
        device.set_sharing("off")
        bench.rig.unplug()
    totals, [alone] = list(map(sum, results["call"])), zip(*results["alone"], strict=True)
    table(
        f"A 1080p30 MJPEG call, shared in place, in ms of CPU a frame. A JPEG has {len(jpegs[0]) // 1000} kB.",
        ("The daemon", "The bridge", "The browser", "libyuv's `MJPGToI420` alone", "All three, × libyuv"),
        [(*(spread(part, 3) for part in zip(*results["call"], strict=True)), spread(alone, 3), ratio(totals, alone))],
    )


def run(bench: Bench) -> None:
    """It mounts in private namespaces, and so needs root."""
    _measure_a_call(bench)
    _measure_raw_frames(bench)


def _measure_raw_frames(bench: Bench) -> None:
    bench.use_camera("YUYV", (_WIDTH, _HEIGHT), [os.urandom(_SIZE) for _ in range(4)])
    with ExitStack() as stack:
        stack.enter_context(chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        sandbox = stack.enter_context(closing(Sandbox()))
        sandbox.share(v4l2d.device())
        path = v4l2d.device().shared_path
        pipewire = stack.enter_context(private_pipewire())
        stack.enter_context(mock.patch.dict(os.environ, pipewire.environment))
        pipewire.start()
        service = stack.enter_context(running_bridge(stderr=subprocess.DEVNULL))
        [node] = until(pipewire.cameras)
        readers = {
            "The camera file, read by ffmpeg": (sandbox.bridge.pid, (*sandbox.enter, *_FFMPEG.format(path).split())),
            "The PipeWire node, read by pipewiresrc": (service.pid, _PIPEWIRESRC.format(node).split()),
        }
        costs = bench.take_turns(
            {_COPY: lambda: _copy_cost(bench), "The same frame again and again, in the cache": _cached_copy_cost}
            | {name: lambda each=each: _bridge_cost(bench, *each) for name, each in readers.items()}
        )
        time.sleep(8)  # WirePlumber suspends a node 5 s after its last consumer.
        before = {name: wake_ups(pid) for name, (pid, _) in readers.items()}
        time.sleep(5)
        idle = {name: wake_ups(pid) - before[name] for name, (pid, _) in readers.items()}
    rows = ((name, spread(own, 3), ratio(own, costs[_COPY]), idle.get(name, "")) for name, own in costs.items())
    table(
        f"Bridges, at {_WIDTH}×{_HEIGHT} in YUYV",
        ("", "CPU, ms a frame", "× a plain copy", "Wake-ups in 5 idle s"),
        rows,
    )
