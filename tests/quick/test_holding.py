"""`Frame.hold` and `Frame.release`."""

import asyncio
import threading

import pytest

import v4l2d
from tests.rig.hardware import DEMO
from tests.support.frames import take
from tests.support.waiting import until


def wait_for_drops(stream):
    dropped = stream.statistics()[1]
    until(lambda: stream.statistics()[1] > dropped + 2)


@pytest.mark.parametrize("latest", [False, True])
def test_a_held_frame_keeps_its_buffer_until_it_is_released(demo, latest):
    with demo.capture(width=320, queue=4) as stream:
        first = stream.read()
        with first.hold() as held:
            picture, later = bytes(held.data), []
            with pytest.raises(v4l2d.Timeout, match=r"held frame .* queue of 4"):
                while stream.statistics()[1] < 3:
                    if frame := stream.poll(latest):
                        later.append(frame)
                while True:
                    later.append(stream.read(0, latest))
            assert held is first and bytes(held.data) == picture and stream.statistics()[0] == 4
            assert later and held.descriptors not in [frame.descriptors for frame in later]
        assert len(take(stream, 10)) == 10


def test_frames_go_back_in_order_and_each_hold_needs_a_release(demo):
    with demo.capture(width=320, queue=2) as stream:
        first, second = stream.read().hold().hold(), stream.read().hold()
        for frame in (second, second, first):
            frame.release()
            assert stream.poll() is None
        wait_for_drops(stream)
        assert stream.statistics()[0] == 2
        first.release()
        until(lambda: stream.statistics()[0] == 4)


def test_a_release_keeps_the_frame_that_was_read_last(demo):
    with demo.capture(width=320, queue=1) as stream:
        stream.read().hold().release()
        wait_for_drops(stream)
        assert stream.statistics()[0] == 1


def test_a_frame_cannot_be_held_after_the_next_read(demo):
    with demo.capture(width=320) as stream:
        first, _ = stream.read(), stream.read()
        with pytest.raises(v4l2d.InvalidArgument, match="before the next read"):
            first.hold()


def test_another_thread_releases_while_the_reader_waits(demo):
    with demo.capture(width=320, queue=1) as stream:
        held = stream.read().hold()
        worker = threading.Thread(target=lambda: (wait_for_drops(stream), held.release()))
        worker.start()
        assert stream.read(60).sequence > held.sequence + 1
        worker.join()


def test_holding_every_frame_is_an_error_and_not_a_hang(demo, monkeypatch):
    monkeypatch.setattr("v4l2d.client.stream.LONGEST_STALL", 0.05)

    async def hold_all():
        async with v4l2d.aio.capture(width=320, queue=2) as stream:
            return [frame.hold() async for frame in stream]

    with pytest.raises(v4l2d.Timeout, match="held frame"):
        asyncio.run(hold_all())
    with demo.capture(width=320, queue=2) as stream, pytest.raises(v4l2d.Timeout, match="held frame"):
        [frame.hold() for frame in stream]


def test_a_held_frame_outlasts_a_restart_and_leaves_the_new_queue_free(rig, demo):
    with demo.capture(width=320, queue=1, reconnect=True) as stream, stream.read().hold() as held:
        picture = bytes(held.data)
        rig.restart(a=DEMO)
        assert all(stream.read(60) for _ in range(5)) and bytes(held.data) == picture
