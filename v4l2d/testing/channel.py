"""Python objects between the tests and their daemon, on a socket pair that only those two hold."""

import os
import pickle
import socket
from typing import Any

from v4l2d.common.dbus.link import receive_with_descriptors


def send(channel: socket.socket, message: object) -> None:
    """In a memfd, since pictures are larger than a packet."""
    with os.fdopen(os.memfd_create("message"), "w+b") as file:
        pickle.dump(message, file)
        file.seek(0)
        socket.send_fds(channel, [b"."], [file.fileno()])


def receive(channel: socket.socket) -> Any:
    """Raises `ConnectionError` once the other side has gone."""
    _, descriptors = receive_with_descriptors(channel, 1)
    if not descriptors:
        raise ConnectionResetError
    with os.fdopen(descriptors[0], "rb") as file:
        return pickle.load(file)
