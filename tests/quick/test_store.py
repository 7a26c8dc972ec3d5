"""The store of settings, on a disk that hangs or fails."""

import asyncio
import errno
import functools
import os
import queue
import threading

import pytest

from v4l2d import errors
from v4l2d.daemon.settings.store import Store


class Disk:
    """Each write of state.json hangs until the test ends it."""

    def __init__(self):
        self.writes, self._begun, self._endings = 0, threading.Semaphore(0), queue.Queue()
        self._fsync = os.fsync

    def fsync(self, descriptor):
        if os.path.isfile(descriptor):  # noqa: PTH113
            self.writes += 1
            self._begun.release()
            if code := self._endings.get(timeout=60):
                raise OSError(code, os.strerror(code))
        self._fsync(descriptor)

    async def hangs(self):
        assert await asyncio.to_thread(self._begun.acquire, timeout=60)

    def end(self, *codes):
        for code in codes:
            self._endings.put(code)


@pytest.fixture
def disk(monkeypatch):
    disk = Disk()
    monkeypatch.setattr(os, "fsync", disk.fsync)
    return disk


def on_a_loop(test):
    return functools.wraps(test)(lambda **fixtures: asyncio.run(asyncio.wait_for(test(**fixtures), 60)))


def put(**values):
    return lambda state: state.node("a", "capture0").controls.update(values)


def controls(store):
    return store.node_settings("a", "capture0").controls


@on_a_loop
async def test_edits_show_at_once_and_share_a_write_while_the_disk_hangs(tmp_path, disk):
    store = Store(tmp_path)
    saves = [store.change_now(put(gain=0))]
    await disk.hangs()
    saves += [store.change_now(put(gain=gain)) for gain in range(1, 50)]
    assert controls(store) == {"gain": 49} and not any(save.done() for save in saves)
    disk.end(0, 0)
    await asyncio.gather(*saves)
    assert disk.writes == 2 and controls(Store(tmp_path)) == {"gain": 49}


@on_a_loop
async def test_a_failed_save_takes_back_its_own_edit_only(tmp_path, disk):
    store = Store(tmp_path)
    lost = store.change_now(put(gain=1, hue=1))
    await disk.hangs()
    kept = store.change_now(put(hue=2))
    store.note_twins("a", {"port": "a"})
    disk.end(errno.ENOSPC)
    with pytest.raises(errors.Failed, match="No space left"):
        await lost
    assert controls(store) == {"hue": 2}
    disk.end(0)
    await kept
    assert Store(tmp_path).state == store.state and store.state.twins == {"a": {"port": "a"}}


@on_a_loop
async def test_a_plain_change_shows_only_once_it_is_saved_and_keeps_its_place(tmp_path, disk):
    store = Store(tmp_path)
    plain = asyncio.create_task(store.change(put(gain=1, hue=1)))
    await disk.hangs()
    later = store.change_now(put(hue=2))
    assert controls(store) == {"hue": 2}
    plain.cancel()  # Memory and disk must agree even if the caller has gone.
    disk.end(0, 0)
    await later
    assert controls(store) == controls(Store(tmp_path)) == {"gain": 1, "hue": 2}


@on_a_loop
async def test_an_edit_that_raises_or_is_too_large_changes_nothing_and_fails_no_other(tmp_path):
    def half_done(state):
        put(gain=9)(state)
        raise errors.NotFound("No.")

    store = Store(tmp_path)
    await store.change(put(gain=1))
    with pytest.raises(errors.NotFound):
        store.change_now(half_done)
    changes = [store.change(half_done), store.change(put(hue=2)), store.change(put(text="x" * (4 << 20)), True)]
    outcomes = await asyncio.gather(*changes, return_exceptions=True)
    assert list(map(type, outcomes)) == [errors.NotFound, type(None), errors.LimitExceeded]
    assert controls(store) == controls(Store(tmp_path)) == {"gain": 1, "hue": 2}


@on_a_loop
async def test_an_edit_copies_only_its_own_device_and_leaves_the_earlier_state_alone(tmp_path):
    store = Store(tmp_path)
    await store.change(lambda state: (put(gain=1)(state), setattr(state.device("b"), "alias", "door")))
    before = store.state
    await store.change_now(put(gain=2))
    assert store.state.devices["b"] is before.devices["b"]
    assert before.devices["a"].nodes["capture0"].controls == {"gain": 1}


@on_a_loop
async def test_the_kill_switch_is_remembered_when_no_thread_can_start(tmp_path, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    store = Store(tmp_path)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    await store.save_blocked(True)
    assert Store(tmp_path).was_blocked
    with pytest.raises(errors.LimitExceeded, match="TasksMax"):
        await store.change_now(put(gain=1))
    assert controls(store) == {}
    await store.save_blocked(False)
    assert not Store(tmp_path).was_blocked
