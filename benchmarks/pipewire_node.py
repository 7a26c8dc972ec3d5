"""What the PipeWire node's process costs for each frame, against one plain copy of that frame.

It runs on the host, with the simulated camera and a private PipeWire: `python -m benchmarks.pipewire_node`.
"""

import argparse
import itertools
import mmap
import os
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import v4l2d
from tests.rig.control import Rig
from tests.rig.hardware import DEMO
from tests.support.bus import private_bus, running
from tests.support.pipewire import private_pipewire, running_bridge
from tests.support.process import status, wake_ups
from tests.support.waiting import until

from .report import spread, table

WIDTH, HEIGHT, FPS = 1280, 720, 30
FRAMES = 150
BUFFERS = 8  # As many as the node asks for.


def cpu_microseconds(pid):
    """Of all threads, in the kernel and out of it."""
    threads = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1000


def measure_node(bridge, node):
    """CPU time and wake-ups for each frame."""
    caps = f"video/x-raw,format=YUY2,width={WIDTH},height={HEIGHT},framerate={FPS}/1"
    with running(*f"gst-launch-1.0 -q pipewiresrc target-object={node} ! {caps} ! fakesink".split()):
        until(lambda: [stream for stream in v4l2d.active_streams() if stream.frames > FPS])

        def counters():
            return v4l2d.active_streams()[0].frames, cpu_microseconds(bridge.pid), wake_ups(bridge.pid)

        before = counters()
        time.sleep(FRAMES / FPS)
        frames, cpu, wakes = (after - earlier for after, earlier in zip(counters(), before, strict=True))
    until(lambda: not v4l2d.active_streams())
    return cpu / frames, wakes / frames


def measure_copies():
    """The copy alone: of each fresh frame into the next of a set of buffers, and of one frame again and again."""
    size = WIDTH * HEIGHT * 2
    buffers = [memoryview(mmap.mmap(-1, size)) for _ in range(BUFFERS)]
    paced = []
    with v4l2d.capture(format="YUYV", width=WIDTH, height=HEIGHT, fps=FPS, frames=FPS + FRAMES) as stream:
        for frame, buffer in zip(stream, itertools.cycle(buffers)):
            data = frame.data
            start = time.thread_time_ns()
            buffer[:] = data
            paced.append(time.thread_time_ns() - start)
    start = time.thread_time_ns()
    for _ in range(FRAMES):
        buffers[0][:] = buffers[1]
    hot = time.thread_time_ns() - start
    return sum(paced[FPS:]) / FRAMES / 1000, hot / FRAMES / 1000  # The first second has the page faults.


def run(rounds):
    with ExitStack() as stack:
        _, address = stack.enter_context(private_bus())
        pipewire = stack.enter_context(private_pipewire())
        buses = {"DBUS_SESSION_BUS_ADDRESS": address, "DBUS_SYSTEM_BUS_ADDRESS": address, "V4L2D_BUS": "session"}
        stack.enter_context(mock.patch.dict(os.environ, buses | pipewire.environment))
        rig = Rig(Path(stack.enter_context(tempfile.TemporaryDirectory())), "session")
        rig.start()
        stack.callback(rig.kill)
        pipewire.start()
        bridge = stack.enter_context(running_bridge(stderr=subprocess.DEVNULL))
        camera = rig.plug(DEMO)
        time.sleep(2)
        unshared = cpu_microseconds(bridge.pid) / 1000, status(bridge.pid, "RssAnon") / 1024
        camera.set_sharing("on")
        [node] = until(pipewire.cameras)
        results = [(*measure_node(bridge, node), *measure_copies()) for _ in range(rounds)]
        before = wake_ups(bridge.pid)
        time.sleep(5)
        idle = wake_ups(bridge.pid) - before
    cost, wakes, paced, hot = zip(*results, strict=True)

    def row(name, copies):
        return name, spread(copies, 0), spread([ours / copy for ours, copy in zip(cost, copies, strict=True)])

    table(
        f"The PipeWire node at {WIDTH}x{HEIGHT} YUYV and {FPS} fps, for each frame",
        ("", "CPU time in µs", "The node, as a multiple"),
        [
            ("The node's process", spread(cost, 0), ""),
            row(f"A copy of each fresh frame into the next of {BUFFERS} buffers", paced),
            row("A copy of one frame, back to back in the cache", hot),
        ],
    )
    table(
        "The node's other costs",
        ("", "Measured"),
        [
            ("Wake-ups for each frame", spread(wakes, 1)),
            ("Wake-ups in 5 s with no consumer", idle),
            ("With nothing shared: CPU time to start, and private memory", "{:.0f} ms, {:.0f} MiB".format(*unshared)),
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=4)
    run(parser.parse_args().rounds)
