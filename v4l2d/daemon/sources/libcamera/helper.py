"""Starting and ending the helper. Each process serves one request, so one camera's fault never reaches another."""

import asyncio
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from v4l2d import errors
from v4l2d.common.source import wire
from v4l2d.daemon.sources.remote.messages import Fields
from v4l2d.daemon.tasks import Worker

from .listing import Listing, read_listing

PIPELINES_VARIABLE = "V4L2D_LIBCAMERA_PIPELINES"
HELPER_SOCKET = "/run/v4l2d-libcamera.socket"
# All but uvcvideo, which would wake the webcams, and before libcamera 0.3.2 keep them open.
_USUAL_PIPELINES = ("rpi/pisp", "rpi/vc4", "imx8-isi", "ipu3", "mali-c55", "rkisp1", "simple", "vimc", "virtual")
_VIRTUAL_CAMERAS = "share/libcamera/pipeline/virtual/virtual.yaml"
_LONGEST_LISTING = 30.0
_LONGEST_EXIT = 2.0
_MOST_CAMERAS = 64


@dataclass(frozen=True)
class HelperSettings:
    is_child: bool  # Otherwise systemd starts it, in a unit of its own.
    pipelines: tuple[str, ...] = _USUAL_PIPELINES
    always_lists: bool = False  # Also where the kernel shows no sensor.

    @classmethod
    def from_environment(cls, bus: str) -> "HelperSettings | None":
        """None if libcamera is not to be used."""
        if (given := os.environ.get(PIPELINES_VARIABLE)) is None:
            has_virtual = any(Path(prefix, _VIRTUAL_CAMERAS).exists() for prefix in ("/usr", "/usr/local"))
            return cls(bus == "session", always_lists=has_virtual)
        pipelines = tuple(given.replace(",", " ").split())
        return cls(bus == "session", pipelines, always_lists=True) if pipelines else None

    @property
    def log_hint(self) -> str:
        return "The daemon's output may say why" if self.is_child else "`journalctl -t v4l2d-libcamera` may say why"


class HelperProcess:
    """The kernel kills the helper when our end of its lifeline is shut, so the daemon needs no right to signal it."""

    def __init__(self, settings: HelperSettings, request: Fields) -> None:
        """The caller takes over `socket`."""
        self._child: subprocess.Popen[bytes] | None = None
        try:
            with ExitStack() as undo, ExitStack() as handed_over:
                self._lifeline, theirs = socket.socketpair()
                undo.enter_context(self._lifeline)
                handed_over.enter_context(theirs)
                self.socket = undo.enter_context(self._start_child() if settings.is_child else _connect())
                wire.Channel(self.socket).send(
                    {**request, "pipelines": ",".join(settings.pipelines)}, [theirs.fileno()]
                )
                undo.pop_all()
        except OSError as error:
            raise errors.Failed(f"The helper for libcamera cannot be started: {error.strerror}.") from None

    async def end(self) -> None:
        """Returns once it has let go of the camera, unless it is stuck in a driver."""
        with self._lifeline, suppress(OSError):  # `TimeoutError` is one.
            self._lifeline.shutdown(socket.SHUT_WR)
            self._lifeline.setblocking(False)
            if self._child:
                self._child.kill()  # It may not have come to its lifeline yet.
            await asyncio.wait_for(asyncio.get_running_loop().sock_recv(self._lifeline, 1), _LONGEST_EXIT)
        if self._child:
            with suppress(errors.LimitExceeded, TimeoutError):  # The next `Popen` reaps it then.
                await asyncio.wait_for(Worker().submit(self._child.wait), _LONGEST_EXIT)

    def _start_child(self) -> socket.socket:
        ours, theirs = socket.socketpair()
        with theirs, ExitStack() as undo:
            undo.enter_context(ours)
            command = [sys.executable, "-P", "-m", "v4l2d.libcamera"]
            self._child = subprocess.Popen(command, stdin=theirs.fileno(), stdout=sys.stderr, start_new_session=True)
            undo.pop_all()
        return ours


def _connect() -> socket.socket:
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    if code := connection.connect_ex(HELPER_SOCKET):
        connection.close()
        raise errors.Failed(
            f"The helper for libcamera cannot be reached: {os.strerror(code)}. "
            "Run `sudo systemctl restart v4l2d-libcamera.socket`."
        )
    return connection


async def list_cameras(settings: HelperSettings) -> Listing:
    """A failure becomes the listing's error. `Failed` and `Timeout` may pass."""
    try:
        helper = HelperProcess(settings, {"type": "list"})
    except errors.Error as error:
        return Listing(error=error)
    try:
        return await asyncio.wait_for(Worker().submit(lambda: _receive_listing(helper.socket)), _LONGEST_LISTING)
    except TimeoutError:
        return Listing(error=errors.Timeout(f"libcamera hangs while it looks for cameras. {settings.log_hint}."))
    except (EOFError, OSError, errors.Error):
        return Listing(error=errors.Failed(f"libcamera's helper has failed to list the cameras. {settings.log_hint}."))
    finally:
        with helper.socket:
            helper.socket.shutdown(socket.SHUT_RDWR)  # That wakes the thread.
            await helper.end()


def _receive_listing(connected: socket.socket) -> Listing:
    channel, packets = wire.Channel(connected, takes_descriptors=False), []
    for _ in range(_MOST_CAMERAS):
        packets.append(channel.receive().fields)
        if packets[-1].get("type") != "hello":
            break
    return read_listing(packets)
