"""The mounter's help with frame buffers: it registers them for FUSE passthrough, which needs CAP_SYS_ADMIN.

The kernel opens a registered file with the mounter's credentials, so only a sealed memfd is accepted. The mounter keeps
no descriptor of /dev/fuse, which would keep the connection alive without the bridge: each request brings its own.
"""

import fcntl
import os
import socket
import stat
import struct
from contextlib import suppress

from v4l2d.kernel import ioctls, memfd

BACKING_ID = struct.Struct("=i")  # In a request, 0 asks for a new id and any other gives it back. In a reply, 0 is no.
SEALS = memfd.SEAL_SEAL | memfd.SEAL_SHRINK | memfd.SEAL_GROW

_FUSE_DEVICE = os.makedev(10, 229)
_MOST_REGISTERED = 1 << 14
_F_GET_SEALS = 1034


def serve(bridge: socket.socket) -> None:
    """It needs a thread of its own: udev opens camera files while the mounter waits for udev."""
    registered: set[int] = set()
    with suppress(ConnectionError):
        while (received := socket.recv_fds(bridge, BACKING_ID.size, 2))[0]:
            request, descriptors, *_ = received
            backing_id = 0
            with suppress(OSError, ValueError, struct.error):
                backing_id = _change(registered, BACKING_ID.unpack(request)[0], descriptors)
            for descriptor in descriptors:
                os.close(descriptor)
            if not any(request):
                bridge.send(BACKING_ID.pack(backing_id))


def _change(registered: set[int], backing_id: int, descriptors: list[int]) -> int:
    device, *files = descriptors
    found = os.fstat(device)
    if not (stat.S_ISCHR(found.st_mode) and found.st_rdev == _FUSE_DEVICE):
        return 0
    if backing_id:
        fcntl.ioctl(device, ioctls.FUSE_DEV_IOC_BACKING_CLOSE, BACKING_ID.pack(backing_id))
        registered.discard(backing_id)
        return 0
    [file] = files
    if fcntl.fcntl(file, _F_GET_SEALS) != SEALS or len(registered) >= _MOST_REGISTERED:
        return 0
    backing_id = int(fcntl.ioctl(device, ioctls.FUSE_DEV_IOC_BACKING_OPEN, bytearray(struct.pack("=i12x", file))))
    registered.add(backing_id)
    return backing_id
