"""The tests' side of a daemon with simulated hardware: starting it, and plugging and unplugging."""

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeVar

from v4l2d import client, errors
from v4l2d.client.connection import connect

from .channel import receive, send

_T = TypeVar("_T")
_PATIENCE = 60.0  # It only keeps a failing test from hanging.
_POLL_INTERVAL = 0.03
_OF_THE_TESTS_UNIT = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "LISTEN_FDS")  # The daemon must not speak for that unit.


class PrivateDaemon:
    """It serves the bus that the environment names. A `place` is any word, and stands for one socket for a device."""

    process: subprocess.Popen[bytes]
    program = ("-P", "-m", "v4l2d.testing.workbench")

    def __init__(
        self, directory: Path, bus: str = "session", launch: Callable[..., subprocess.Popen[bytes]] = subprocess.Popen
    ) -> None:
        self.directory, self._bus, self._launch = directory, bus, launch
        self._turn = threading.Lock()
        (directory / "dev").mkdir()

    @property
    def log(self) -> str:
        return (self.directory / "log").read_text(errors="replace")

    def start(self, **hardware: object) -> None:
        """`hardware` has the device at each place."""
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        send(self._channel, hardware)
        with theirs, (self.directory / "log").open("a") as log:
            self.process = self._spawn(theirs, log)
        with connect(self._bus) as connection:
            self._until(lambda: self._check_alive() and connection.has_daemon(), "start")

    def _spawn(self, channel: socket.socket, log: IO[str]) -> subprocess.Popen[bytes]:
        command = [sys.executable, *self.program, self._bus, self.directory, str(channel.fileno())]
        environment = {name: value for name, value in os.environ.items() if name not in _OF_THE_TESTS_UNIT}
        return self._launch(command, stderr=log, env=environment, pass_fds=[channel.fileno()])

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self._channel.close()

    def restart(self, **hardware: object) -> None:
        self.kill()
        with connect(self._bus) as connection:
            self._until(lambda: not connection.has_daemon(), "leave the bus")
        self.start(**hardware)

    def tell(self, name: str, *arguments: object, **options: object) -> Any:
        """Call a method of the daemon's `Workbench`."""
        with self._turn:
            try:
                send(self._channel, (name, arguments, options))
                has_worked, result = receive(self._channel)
            except ConnectionError:
                raise self._has_ended() from None
        if not has_worked:
            raise errors.Failed(f"The test daemon could not {name}:\n{result}")
        return result

    def await_device(self, place: str) -> client.Device:
        paths = self.tell("paths", place)
        return self._until(lambda: _devices_with(paths), "list the new device")[0]

    def unplug(self, place: str) -> None:
        paths = self.tell("paths", place)
        self.tell("unplug", place)
        self._until(lambda: not _devices_with(paths), "drop the device")

    def _check_alive(self) -> bool:
        if self.process.poll() is not None:
            raise self._has_ended()
        return True

    def _has_ended(self) -> errors.Error:
        return errors.DaemonUnavailable(f"The test daemon has ended. Its log:\n{self.log}")

    def _until(self, condition: Callable[[], _T], what: str) -> _T:
        deadline = time.monotonic() + _PATIENCE
        while not (value := condition()):
            if time.monotonic() > deadline:
                raise errors.Timeout(f"The test daemon did not {what} in {_PATIENCE:g} s. Its log:\n{self.log}")
            time.sleep(_POLL_INTERVAL)
        return value


def _devices_with(paths: list[str]) -> list[client.Device]:
    return [device for device in client.devices() if any(node.path in paths for node in device.nodes)]
