"""Decoding one producer's JPEGs in a process of their own, since the bridge holds every user's frames.

Over a socket, each JPEG follows its length. The answer is one byte, and after a 1 the frame in `FOURCC`.
"""

import logging
import resource
import socket
import struct
import subprocess
import sys
import time

from v4l2d.common.protocol import LARGEST_SIDE

log = logging.getLogger(__name__)

FOURCC = "YU12"
_LENGTH = struct.Struct("=I")
_DECODED, _DAMAGED = b"\1", b"\0"
_TIMEOUT = 20.0  # It covers loading PyAV on a slow machine.
_RESTART_DELAY = 1.0


class JpegDecoder:
    """The process starts with the first JPEG. If it crashes or hangs, the frames of the next second are lost."""

    def __init__(self, width: int, height: int) -> None:
        self.size = width + width % 2, height + height % 2
        self._process: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket | None = None
        self._start_at = 0.0

    def decode(self, picture: memoryview) -> bytearray | None:
        """None for a JPEG that cannot be decoded."""
        if time.monotonic() < self._start_at:
            return None
        try:
            link = self._socket or self._start()
            for part in (memoryview(_LENGTH.pack(len(picture))), picture):
                link.sendall(part, socket.MSG_NOSIGNAL)
            return _receive(link, self.size[0] * self.size[1] * 3 // 2) if _receive(link, 1) == _DECODED else None
        except (OSError, EOFError) as error:
            log.warning("The JPEG decoder of an output file has failed, and will start again: %s", error)
            self.close()
            self._start_at = time.monotonic() + _RESTART_DELAY
            return None

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        if self._process:
            self._process.kill()
            self._process.wait()
        self._socket = self._process = None

    def _start(self) -> socket.socket:
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(_TIMEOUT)
        with theirs:
            command = [sys.executable, *["-I"] * sys.flags.isolated, "-m", __name__, *map(str, self.size)]
            self._process = subprocess.Popen(command, stdin=theirs.fileno())
        return self._socket


def _receive(link: socket.socket, size: int) -> bytearray:
    rest = memoryview(data := bytearray(size))
    while rest:
        if not (count := link.recv_into(rest)):
            raise EOFError("it has ended")
        rest = rest[count:]
    return data


def _serve(link: socket.socket, width: int, height: int) -> None:
    import av

    from v4l2d.video.convert import ffmpeg
    from v4l2d.video.fitting import FrameFitter

    decoder, fitter = ffmpeg.codec("mjpeg", "r"), FrameFitter(width, height)
    decoder.options = {"max_pixels": str(min(4 * width * height + (1 << 22), LARGEST_SIDE**2))}

    def answer_to(picture: bytes | bytearray) -> bytes:
        try:
            return _DECODED + fitter.fit(decoder.decode(ffmpeg.packet_of(picture))[0])
        except (av.FFmpegError, IndexError):
            return _DAMAGED

    resource.setrlimit(resource.RLIMIT_NOFILE, (0, 0))  # It can open no file, and no socket to the bus.
    while True:
        link.sendall(answer_to(_receive(link, *_LENGTH.unpack(_receive(link, _LENGTH.size)))))


if __name__ == "__main__":
    try:
        _serve(socket.socket(fileno=0), *map(int, sys.argv[1:]))
    except (EOFError, ConnectionError, KeyboardInterrupt):  # The bridge has ended.
        sys.exit()
