"""Actions that deny the daemon threads or its disk. Each runs inside the daemon's process."""

import os
import threading

_really_start, _really_fsync = threading.Thread.start, os.fsync
_disk_is_free, _disk_is_awaited = threading.Event(), threading.Event()


def start_no_threads(_):
    """As at the unit's TasksMax. The simulated sensor stands for hardware, and still gets its thread."""

    def start(thread):
        if thread.name != "sensor":
            raise RuntimeError("can't start new thread")
        _really_start(thread)

    threading.Thread.start = start


def start_threads_again(_):
    threading.Thread.start = _really_start


def hold_the_disk(_):
    def fsync(descriptor):
        _disk_is_awaited.set()
        _disk_is_free.wait()
        _really_fsync(descriptor)

    os.fsync = fsync


def is_disk_awaited(_):
    return _disk_is_awaited.is_set()


def release_the_disk(_):
    _disk_is_free.set()
