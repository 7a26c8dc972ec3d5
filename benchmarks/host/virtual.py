"""A 1080p frame from a virtual camera's producer to a client in the same format, and a camera that nobody watches."""

import itertools
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from typing import NamedTuple

import numpy

import v4l2d
from benchmarks.report import spread, table
from tests.support.bus import running
from tests.support.process import cpu_seconds, wake_ups
from tests.support.waiting import until
from v4l2d.common.source.pages import PageSender

from .bench import FPS, Bench, ratio, reader
from .producer import SHAPES

WAYS = {"`send` of an array": "array", "`send` of bytes": "bytes", "`canvas`": "canvas"}
HEADER = ("Frames", "Way", "Producer, ms", "Daemon, ms", "Client, ms", "All, ms", "A plain copy, ms", "Ratio")
_WARM_UP, _IDLE = 0.5, 3


class Shares(NamedTuple):
    """Milliseconds of CPU for each frame."""

    producer: float
    daemon: float
    client: float


@contextmanager
def producing(way, format):
    """Gives the process, and a function that has it send for some seconds."""
    command = [sys.executable, "-m", "benchmarks.host.producer", way, format]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def send_for(seconds):
            print(seconds, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        assert process.stdout.readline()
        yield process, send_for


def feed(bench: Bench, way: str, format: str) -> Shares:
    with (
        producing(way, format) as (_, send_for),
        running(*reader("array", selector="Benchmark", format=format), stdout=subprocess.PIPE) as client,
    ):
        until(v4l2d.active_streams)
        send_for(_WARM_UP)
        [stream], pids = v4l2d.active_streams(), (bench.rig.process.pid, client.pid)
        before = [cpu_seconds(pid) for pid in pids]
        producer = send_for(bench.seconds)
        spent = [cpu_seconds(pid) - early for pid, early in zip(pids, before, strict=True)]
        count, [after] = round(bench.seconds * FPS), v4l2d.active_streams()
        assert after.frames + after.dropped - stream.frames - stream.dropped == count and not after.format.converted
    return Shares(producer, *(seconds / count * 1000 for seconds in spent))


def copy_plainly(bench: Bench, format: str) -> float:
    """Each fresh frame into the next of four buffers, as for the bridges."""
    frame = numpy.ones(SHAPES[format], numpy.uint8).tobytes()
    buffers = itertools.cycle([memoryview(bytearray(frame)) for _ in range(4)])
    return bench.call(lambda fresh: next(buffers).__setitem__(slice(None), fresh), [frame])


def splice_barely(bench: Bench, format: str) -> Shares:
    """The least for `send`: one thread splices an array into a socket, and another reads it. No client wakes."""
    picture, (ours, theirs) = numpy.ones(SHAPES[format], numpy.uint8), socket.socketpair()
    buffers, count = itertools.cycle([bytearray(picture) for _ in range(2)]), round(bench.seconds * FPS)

    def read() -> float:
        began = time.thread_time()
        for _ in range(count):
            theirs.recv(1)
            theirs.recv_into(next(buffers), 0, socket.MSG_WAITALL)
            theirs.send(b"!")
        return time.thread_time() - began

    with ours, theirs, closing(PageSender(ours)) as sender, ThreadPoolExecutor() as pool:
        reading, sending = pool.submit(read), 0.0
        for _ in range(count):
            fresh, began = picture.copy(), time.thread_time()
            sender.send(b"!", memoryview(fresh).cast("B"))
            ours.recv(1)
            sending += time.thread_time() - began
            time.sleep(1 / FPS)
        return Shares(sending / count * 1000, reading.result() / count * 1000, 0)


def run(bench: Bench) -> None:
    rows = []
    for format in SHAPES:
        contenders = {name: partial(feed, bench, way, format) for name, way in WAYS.items()}
        contenders["A bare loop of `splice` and `recv`"] = partial(splice_barely, bench, format)
        results = bench.take_turns({**contenders, "copy": partial(copy_plainly, bench, format)})
        copies = results.pop("copy")
        for name, rounds in results.items():
            shares, totals = (f"{numpy.median(each):.2f}" for each in zip(*rounds, strict=True)), list(map(sum, rounds))
            rows.append((format, name, *shares, spread(totals), spread(copies), ratio(totals, copies)))
    table("From a producer to a client", HEADER, rows)
    table("Nobody watches", ("Its producer", "The daemon's wake-ups", "The producer's"), list(unwatched(bench)))


def unwatched(bench: Bench):
    with producing("array", "rgb24") as (producer, send_for):
        time.sleep(1)
        pids = (bench.rig.process.pid, producer.pid)
        for name, act in ((f"Waits for {_IDLE} s", time.sleep), (f"Sends {_IDLE * FPS} frames", send_for)):
            before = [wake_ups(pid) for pid in pids]
            act(_IDLE)
            yield name, *(wake_ups(pid) - early for pid, early in zip(pids, before, strict=True))
