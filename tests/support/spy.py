"""A client of the `shared` protocol, written from docs/protocol.md, that keeps all that it is ever given."""

import mmap
import os
import socket
import struct
import zlib

from v4l2d.client.connection import connect
from v4l2d.common import names


class Spy:
    def __init__(self, device, transport="shared", **options):
        self.connection = connect()
        wanted = {"transport": transport, **options}
        descriptor, self.path, _ = self.connection.call(
            device.object_path, names.VIDEO_CAPTURE, "Capture", "a{sv}", wanted
        )
        self.socket = socket.socket(fileno=descriptor)
        self.socket.settimeout(30)
        self.descriptors, self.maps = [], []
        _, [self.page_descriptor], _, _ = socket.recv_fds(self.socket, 256, 1)
        self.page = mmap.mmap(self.page_descriptor, 8)

    def receive(self, release=True):
        """Returns a frame's sequence number, or the text of any other message."""
        message, descriptors, _, _ = socket.recv_fds(self.socket, 256, 8)
        self.descriptors += descriptors
        self.maps += [mmap.mmap(fd, os.lseek(fd, 0, os.SEEK_END), prot=mmap.PROT_READ) for fd in descriptors]
        if struct.unpack_from("I", message) != (2,):
            return message[4:].rstrip(b"\0").decode()
        [sequence] = struct.unpack_from("Q", message, 8)
        if release:
            self.page[:] = struct.pack("Q", sequence + 1)
        return sequence

    def watch(self, frames):
        for _ in range(frames):
            self.receive()
        return self

    def wait_for(self, text):
        while self.receive() != text:
            pass

    def leave(self):
        self.connection.call(self.path, names.STREAM, "Close")
        self.wait_for("closed")

    def look(self):
        """A digest of all the memory that it can still see."""
        assert self.maps
        return [zlib.crc32(memory) for memory in self.maps]

    def close(self):
        self.socket.close()
        self.connection.link.close()
        for memory in (*self.maps, self.page):
            memory.close()
        for descriptor in (*self.descriptors, self.page_descriptor):
            os.close(descriptor)
