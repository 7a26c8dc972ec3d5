"""Arguments that are too large for one call, and so come in parts."""

import asyncio

from v4l2d import errors
from v4l2d.common import packing
from v4l2d.daemon.negotiation.request import Client

_LIFETIME = 60.0
_MOST_AT_ONCE = 4  # Of one user.


class Uploads:
    """Each connection has one, which is dropped a minute after its first part."""

    def __init__(self) -> None:
        self._uploads: dict[tuple[int, str], tuple[bytearray, asyncio.TimerHandle]] = {}

    def add(self, client: Client, part: bytes) -> None:
        if (key := (client.uid, client.bus_name)) not in self._uploads:
            if sum(uid == client.uid for uid, _ in self._uploads) >= _MOST_AT_ONCE:
                raise errors.LimitExceeded(f"One user may send {_MOST_AT_ONCE} files at a time. Try again in a minute.")
            self._uploads[key] = bytearray(), asyncio.get_running_loop().call_later(_LIFETIME, self.take, client)
        data = self._uploads[key][0]
        data += part
        if len(data) > packing.LARGEST_FILE:
            self.take(client)
            raise packing.too_large()

    def take(self, client: Client) -> bytes:
        """Empty if no part was sent."""
        if not (upload := self._uploads.pop((client.uid, client.bus_name), None)):
            return b""
        upload[1].cancel()
        return bytes(upload[0])
