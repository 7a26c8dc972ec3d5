"""The bridge's end of its connection to the mounter."""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Collection
from contextlib import suppress

from v4l2d import errors
from v4l2d.bridges import mounter
from v4l2d.common.dbus.link import receive_with_descriptors

_TIMEOUT = 30.0
_SEE_JOURNAL = "`journalctl -u v4l2d-mounter` says why."


class Mount:
    """The mount, the links and the closed nodes last for as long as `socket` is open."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        try:
            self._connect()
            self.socket.settimeout(_TIMEOUT)
            text, descriptors = receive_with_descriptors(self.socket, mounter.LARGEST_MESSAGE)
        except OSError as error:
            text, descriptors = f"The mounter cannot be reached: {error}. Run `sudo v4l2d install`.".encode(), []
        if not descriptors:
            self.close()
            raise errors.Failed(text.decode() or f"The mounter has failed. {_SEE_JOURNAL}")
        self.device = descriptors[0]

    def apply(self, links: Collection[str], closed: Collection[str]) -> dict[str, str]:
        """Both are names in /dev. Returns why any of them failed."""
        try:
            self.socket.send(json.dumps({"links": list(links), "closed": list(closed)}).encode())
            return dict(json.loads(self.socket.recv(mounter.LARGEST_MESSAGE)))
        except (OSError, ValueError):
            raise errors.Failed(f"The mounter has failed. {_SEE_JOURNAL}") from None

    def close(self) -> None:
        """Returns once everything has been undone."""
        with suppress(OSError), self.socket:
            self.socket.shutdown(socket.SHUT_WR)
            self.socket.recv(1)
        if self._process:
            self._process.wait()

    def _connect(self) -> None:
        if os.geteuid():
            self.socket.connect(mounter.SOCKET)
            return
        self.socket.close()
        self.socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen([sys.executable, "-m", mounter.__name__], stdin=theirs.fileno())
