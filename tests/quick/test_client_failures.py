"""Whatever goes wrong on a thread of the client or the viewer, its owner hears the cause."""

import asyncio
import os
import threading
from contextlib import closing

import pytest

import v4l2d
from tests.rig.outages import stop
from tests.support.process import open_files
from tests.support.viewer import app as app
from tests.support.waiting import until
from v4l2d.client import waiting
from v4l2d.client.objects import request_capture
from v4l2d.client.pipe import PipeReader
from v4l2d.viewer.requests import RequestThread


def refuse_threads(patch):
    def start(_):
        raise RuntimeError("can't start new thread")

    patch.setattr(threading.Thread, "start", start)


def break_reconnecting(patch):
    patch.setattr(waiting, "retry", lambda *_, **__: 1 / 0)


@pytest.mark.parametrize(
    ("fault", "error", "cause"),
    [(refuse_threads, v4l2d.LimitExceeded, "new thread"), (break_reconnecting, v4l2d.Failed, "ZeroDivisionError")],
)
def test_a_reconnection_that_fails_ends_the_stream_with_the_cause(rig, demo, fault, error, cause):
    options = {"width": 320, "reconnect": True}
    with demo.capture(**options) as stream, closing(PipeReader(request_capture(demo, options))) as pipe:
        stop(rig)
        for reader in (stream, pipe):
            with pytest.MonkeyPatch.context() as patch, pytest.raises(error, match=cause):
                fault(patch)
                while reader.reason is None:
                    reader.read(30)
            assert reader.reason == "failed"
        with pytest.raises(error, match=cause):
            stream.poll()


def test_an_asyncio_capture_with_no_thread_says_so_and_leaks_nothing():
    async def capture():
        before = len(open_files(os.getpid()))
        with pytest.MonkeyPatch.context() as patch, pytest.raises(v4l2d.LimitExceeded, match="new thread") as _kept:
            refuse_threads(patch)
            await v4l2d.aio.capture()
        assert len(open_files(os.getpid())) <= before

    asyncio.run(capture())


def test_a_pipe_knows_of_a_wait_that_began_before_it_listened(rig, demo):
    grant = request_capture(demo, {"width": 320, "reconnect": True})
    rig.unplug("a")
    until(lambda: [stream.state for stream in v4l2d.active_streams()] == ["waiting"])
    with closing(PipeReader(grant)) as pipe:
        assert pipe.state == "waiting"


def test_the_viewer_reports_a_missing_thread_and_a_bug_and_carries_on(demo, app):
    requests, heard = RequestThread(app.window), []
    with pytest.MonkeyPatch.context() as patch:
        refuse_threads(patch)
        requests.submit(lambda: "never", heard.append, heard.append)
    requests.submit(lambda: 1 / 0, heard.append, heard.append)
    requests.submit(lambda: "answered", heard.append, heard.append)
    app.until(lambda: len(heard) == 3)
    requests.close()
    assert "new thread" in heard[0] and "ZeroDivisionError" in heard[1] and heard[2] == "answered"
