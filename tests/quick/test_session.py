"""The capture session, with a source that has no V4L2 in it, on a virtual clock. No thread starts; nothing sleeps."""

import asyncio
import functools
import itertools
import logging
import threading
from contextlib import suppress

import pytest

from tests.support import virtual_time
from tests.support.injection import Injector
from v4l2d import errors
from v4l2d.daemon.negotiation.pending import PendingStream
from v4l2d.daemon.negotiation.request import Client, Request
from v4l2d.daemon.sources import source as sources
from v4l2d.daemon.sources.frames import WRITER, DeltaFrame, Pool, SourceFrame
from v4l2d.daemon.streams.manager import StreamManager
from v4l2d.daemon.streams.policy import Policy
from v4l2d.daemon.transports.sink import Sink
from v4l2d.kernel.formats import FormatInfo, FrameSize, Span


class PaperCamera(sources.Source):
    def __init__(self, fourcc="GREY", rates=(2, 5, 10)):
        super().__init__()
        self.device, self.name = sources.Owner("paper", "Paper Camera"), "capture0"
        self.offered = FormatInfo(fourcc, "", fourcc == "H264", (FrameSize(Span(8, 8), Span(6, 6), rates),))
        self.runs, self.failures = [], []  # A failure is the event that takes the place of the next start.

    def modes(self):
        return sources.ModeList((self.offered,))

    def start(self, request, receiver, report):
        self.runs.append(PaperRun(request.mode, receiver, report, self.failures.pop(0) if self.failures else None))
        return self.runs[-1]

    @property
    def is_on(self):
        return any(run.is_on for run in self.runs)


class PaperRun:
    def __init__(self, mode, receiver, report, failure):
        self.loop, self.camera = asyncio.get_running_loop(), sources.CameraFormat.expected(mode)
        self.receiver, self.report, self.pool = receiver, report, Pool(self.camera.layout.buffer_size)
        self.is_on, self.began = True, self.loop.time()
        self.timer = self.loop.call_later(
            0.1, *((self.end, failure) if failure else (report, sources.Started(self.camera)))
        )

    def proceed(self):
        self.timer = self.loop.call_soon(self.deliver, True)

    def deliver(self, is_first=False):
        layout, buffer = self.camera.layout, self.pool.take(WRITER)
        kind = DeltaFrame if layout.compressed and not is_first else SourceFrame
        placement, now = layout.place(((0, 48),)), round(self.loop.time() * 1e9)
        self.receiver.deliver(kind(buffer, layout, placement, self.receiver.next_sequence(), now))
        buffer.release(WRITER)
        if is_first:
            self.report(sources.FirstFrame())
        self.timer = self.loop.call_later(1 / self.camera.fps, self.deliver)

    def stop(self):
        if self.is_on:
            self.timer.cancel()
            self.timer = self.loop.call_later(0.05, self.end, sources.Stopped())

    def end(self, event):
        self.timer.cancel()
        self.pool.close()
        self.is_on = False
        self.report(event)


class CountingSink(Sink):
    def collect(self):
        return 0

    def finish(self, reason, cause):
        self.closed.set_result((reason, cause))

    def _transmit(self, frame, sequence):
        return True


class Bench:
    def __init__(self):
        self.camera, self.streams = PaperCamera(), []
        self.manager = StreamManager(Policy(), lambda *_: asyncio.sleep(0))

    async def join(self, **options):
        pending = PendingStream(Request(transport="shared", **options), self.camera.title)
        client = Client(":1.1", 1000, 1, "test")
        stream = await self.manager.join(self.camera, pending, client, lambda asked, _, end: CountingSink(asked, end))
        self.streams.append(stream)
        return stream

    def unplug(self):
        self.camera.present = False
        self.manager.update_sources([])

    def replug(self):
        self.camera = PaperCamera()
        self.manager.update_sources([self.camera])

    @property
    def rates(self):
        return [run.camera.fps for run in self.camera.runs]


def on_the_bench(test):
    async def with_bench():
        await test(Bench())

    return lambda: virtual_time.run(with_bench())


@pytest.fixture(autouse=True)
def no_threads(monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))


@on_the_bench
async def test_each_stream_gets_its_own_rate_and_the_camera_stops_after_the_last(bench):
    fast, slow = await bench.join(fps=10), await bench.join(fps=2)
    await asyncio.sleep(60)
    assert (fast.sink.sent, slow.sink.sent) == pytest.approx((600, 120), abs=2) and bench.camera.device.captures == 1
    for stream in bench.streams:
        await bench.manager.close(stream)
    assert bench.rates == [10] and not bench.camera.is_on and bench.camera.device.captures == 0


@on_the_bench
async def test_the_mode_goes_back_five_seconds_after_the_client_that_raised_it_has_left(bench):
    await bench.join(fps=2)
    await bench.manager.close(await bench.join(fps=10))
    await asyncio.sleep(4.9)
    assert bench.rates == [2, 10]
    await asyncio.sleep(0.3)
    assert bench.rates == [2, 10, 2]


@on_the_bench
async def test_a_client_on_a_timer_stops_causing_restarts_unless_it_comes_too_rarely(bench):
    await bench.join(fps=2)
    for pause, restarts in ((60, 3), (200, 19)):
        before = len(bench.rates)
        for _ in range(10):
            await bench.manager.close(await bench.join(fps=10))
            await asyncio.sleep(pause)
        assert len(bench.rates) - before == restarts


@on_the_bench
async def test_a_failing_camera_is_tried_less_and_less_often_and_its_stream_goes_on(bench):
    stream = await bench.join()
    bench.camera.failures = [sources.Stopped(errors.Failed("It is broken."))] * 9
    bench.camera.runs[0].end(sources.Stopped(errors.Timeout("It is silent.")))
    await asyncio.sleep(10)
    assert stream.state == "waiting"
    await asyncio.sleep(60)
    pauses = [later.began - run.began - 0.1 for run, later in itertools.pairwise(bench.camera.runs[1:])]
    assert pauses == pytest.approx([0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 8, 8, 8]) and stream.state == "running"


@on_the_bench
async def test_a_refused_mode_leaves_the_running_stream_its_own(bench):
    first = await bench.join(fps=2)
    bench.camera.failures = [sources.ModeRefused(errors.NoBandwidth("No room."))]
    second = await bench.join(fps=10)
    assert bench.rates == [2, 10, 2] and second.format.fps == 2 and first.reason is None


@on_the_bench
async def test_a_start_that_finds_other_modes_chooses_again_but_not_for_ever(bench):
    changed = sources.ModesChanged(modes=PaperCamera(rates=(7,)).modes())
    bench.camera.failures = [changed]
    await bench.manager.close(stream := await bench.join())
    assert stream.format.fps == 7
    bench.camera.failures = [changed] * 100
    with pytest.raises(errors.NoSignal, match="keep changing"):
        await bench.join()


@on_the_bench
async def test_a_stream_that_waits_for_a_keyframe_restarts_the_camera_once(bench):
    bench.camera = PaperCamera("H264")
    await bench.join(format="H264")
    await asyncio.sleep(10)
    late = await bench.join(format="H264")
    await asyncio.sleep(2.9)
    assert not late.sink.sent
    await asyncio.sleep(60)
    assert len(bench.rates) == 2 and late.sink.sent > 500


@on_the_bench
async def test_the_modes_are_ranked_once_for_a_join_that_restarts_the_camera(bench):
    await bench.join(fps=2)
    with pytest.MonkeyPatch.context() as patch:
        calls, checked = [], PendingStream._checked
        patch.setattr(PendingStream, "_checked", lambda *arguments: calls.append(None) or checked(*arguments))
        await bench.join(fps=10)
    assert len(calls) == 1 and bench.rates == [2, 10]


@on_the_bench
async def test_a_stream_goes_on_when_its_camera_returns_together_with_another(bench):
    stream = await bench.join(reconnect=True)
    bench.unplug()
    await asyncio.sleep(1)
    bench.replug()
    bench.manager.update_sources([])  # The other camera's announcement, before the session's next step.
    await asyncio.sleep(1)
    assert stream.state == "running" and bench.camera.is_on


@on_the_bench
async def test_a_bug_in_a_source_ends_its_streams_with_the_cause(bench):
    stream = await bench.join(reconnect=True)
    bench.camera.runs[0].end(sources.Stopped(KeyError("oops")))
    reason, cause = await stream.sink.closed
    assert reason == "failed" and "KeyError('oops')" in cause and len(bench.rates) == 1


@on_the_bench
async def test_a_stream_that_cannot_be_published_does_not_run(bench):
    bench.manager.stream_changed.connect(lambda _: 1 / 0)
    stream = await bench.join()
    assert (await stream.sink.closed)[0] == "failed" and not stream.sink.sent and not bench.camera.is_on


async def _through_every_state(bench):
    """It yields after each thing that happens."""
    for options in ({"fps": 2, "reconnect": True}, {"fps": 10}, {"fps": 5}):
        if options["fps"] == 10:
            bench.camera.failures = [sources.ModeRefused(errors.NoBandwidth("No room."))]
        with suppress(errors.Error):
            await bench.join(**options)
        yield
    await bench.manager.close(bench.streams[-1])
    yield await asyncio.sleep(6)
    bench.camera.runs[-1].end(sources.Stopped(errors.Timeout("It is silent.")))
    yield await asyncio.sleep(1)
    for switch in (bench.manager.set_blocked, functools.partial(bench.manager.set_sleeping, timeout=4)):
        for is_on in (True, False):
            await switch(is_on)
            assert not (is_on and bench.camera.is_on)
            yield await asyncio.sleep(0.3)
    for change in (bench.unplug, bench.replug):
        change()
        yield await asyncio.sleep(0.3)


async def _fail_at_call(nth):
    """Returns the function that failed, or None if the session makes fewer calls."""
    bench, streams, runs = Bench(), [], []
    injector = Injector(nth, lambda: (streams.extend(bench.manager.streams), runs.extend(bench.camera.runs)))
    try:
        async for _ in (story := _through_every_state(bench)):
            if injector.failed_in:
                await story.aclose()
    finally:
        failed_in = injector.disarm()
    await asyncio.sleep(1)
    assert not any(run.is_on for run in runs) and all(stream.sink.closed.done() for stream in streams), failed_in
    survivor, bench.camera.failures = None, []
    with suppress(errors.Blocked, errors.Busy, errors.Disconnected):
        survivor = await bench.join()
    await bench.manager.set_blocked(True)
    assert not bench.camera.is_on, failed_in
    sent = [stream.sink.sent for stream in bench.streams]
    await asyncio.sleep(30)
    assert not bench.camera.is_on and sent == [stream.sink.sent for stream in bench.streams], failed_in
    assert bench.camera.device.captures == 0 and (survivor is None or survivor.state == "blocked"), failed_in
    return failed_in


def test_an_exception_at_any_call_of_any_step_stops_the_camera_and_the_kill_switch_holds():
    logging.disable()
    try:
        failed_in = list(itertools.takewhile(bool, (virtual_time.run(_fail_at_call(n)) for n in itertools.count())))
    finally:
        logging.disable(logging.NOTSET)
    transitions = ("_while_off", "_while_starting", "_while_streaming", "_after_run", "_stop", "_admit", "_note_fault")
    assert {f"CaptureSession.{name}" for name in transitions} <= set(failed_in) and len(failed_in) > 250
