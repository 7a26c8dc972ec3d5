"""Starts the daemon and `v4l2dctl` by forking a Python that has imported them, since the imports are most of a start.

The server's side is `serve`. multiprocessing's fork server would import pytest again in each child.
"""

import ctypes
import gc
import importlib
import os
import pickle
import pkgutil
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

_PRELOADED = ("common", "kernel", "video", "client", "cli", "daemon", "simulator")
_PR_SET_CHILD_SUBREAPER = 36


class ForkedProcess:
    """The part of `subprocess.Popen` that the tests use."""

    def __init__(self, pid):
        self.pid, self.returncode = pid, None
        self._reaping = threading.Lock()  # Two threads may wait at once.

    def poll(self):
        with self._reaping:
            if self.returncode is None and (ended := os.waitpid(self.pid, os.WNOHANG))[0]:
                self.returncode = os.waitstatus_to_exitcode(ended[1])
        return self.returncode

    def wait(self):
        while self.poll() is None:
            with suppress(ChildProcessError):
                os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOWAIT)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class ForkServer:
    def __init__(self):
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._lock = threading.Lock()
        with theirs:
            command = [sys.executable, "-m", __name__, str(theirs.fileno())]
            # Python notes at its start whether these can seek, and a child's own may be pipes.
            streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            self._server = subprocess.Popen(
                command, cwd=Path(__file__).parents[2], pass_fds=[theirs.fileno()], **streams
            )

    def close(self):
        self._channel.close()
        self._server.communicate()

    def start(self, entry, arguments, descriptors, cwd="."):
        """Call `entry`, a module and its function, in a new child. `descriptors` become its 0, 1, 2 and so on."""
        request = entry, [str(word) for word in arguments], Path(cwd).absolute(), dict(os.environ)
        prctl = ctypes.CDLL(None).prctl
        with self._lock:
            prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # The server orphans the process, and so we adopt it.
            try:
                socket.send_fds(self._channel, [pickle.dumps(request)], descriptors)
                pid, _orphaned = self._channel.recv(16), self._channel.recv(16)
            except ConnectionError:
                pid = None
            finally:
                prctl(_PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)
        assert pid, f"the fork server has ended: {self._server.stderr.read().decode()}"
        return ForkedProcess(int(pid))

    def run(self, entry, arguments, text, timeout):
        """Like `subprocess.run` with `capture_output`."""
        (out, their_out), (err, their_err) = os.pipe(), os.pipe()
        process = self.start(entry, arguments, [0, their_out, their_err])
        os.close(their_out)
        os.close(their_err)
        chunks, unfinished, deadline = {out: [], err: []}, select.poll(), time.monotonic() + timeout
        try:
            for pipe in chunks:
                unfinished.register(pipe, select.POLLIN)
            while not all(each[-1:] == [b""] for each in chunks.values()):
                if not (ready := unfinished.poll(max(deadline - time.monotonic(), 0) * 1000)):
                    raise subprocess.TimeoutExpired(arguments, timeout)
                for pipe, _ in ready:
                    chunks[pipe].append(os.read(pipe, 1 << 20))
                    if not chunks[pipe][-1]:
                        unfinished.unregister(pipe)
            process.wait()
        finally:
            process.kill()
            process.wait()
            os.close(out)
            os.close(err)
        outputs = (b"".join(each).decode() if text else b"".join(each) for each in chunks.values())
        return subprocess.CompletedProcess(arguments, process.returncode, *outputs)


def _preload():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # As the product sets it before it loads NumPy.
    for name in ("tests.rig.daemon", "tests.rig.actions", "tests.rig.footage"):
        importlib.import_module(name)
    for name in _PRELOADED:
        package = importlib.import_module(f"v4l2d.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    gc.freeze()


def serve(channel):
    """Returns only in a new process, with the request that it is for."""
    _preload()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The server ends when its channel closes.
    while (received := socket.recv_fds(channel, 1 << 18, 8))[0]:
        request, descriptors, *_ = received
        if not (parent := os.fork()):
            if not (pid := os.fork()):
                channel.close()
                return descriptors, *pickle.loads(request)
            channel.send(b"%d" % pid)
            os._exit(0)
        os.waitpid(parent, 0)
        for descriptor in descriptors:
            os.close(descriptor)
        channel.send(b"orphaned")
    os._exit(0)


def _become(descriptors, entry, arguments, cwd, environment):
    for number, descriptor in enumerate(descriptors):  # They arrived in rising order, so none is overwritten early.
        os.dup2(descriptor, number)
    for descriptor in set(descriptors) - set(range(len(descriptors))):
        os.close(descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv = arguments
    Path("/proc/self/comm").write_text(Path(arguments[0]).name)
    module, function = entry
    try:
        status = getattr(importlib.import_module(module), function)()
    except SystemExit as ending:
        status = ending.code
    # An orderly exit would take every preloaded module apart, which costs more than most commands do.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status or 0)


if __name__ == "__main__":
    _become(*serve(socket.socket(fileno=int(sys.argv[1]))))
