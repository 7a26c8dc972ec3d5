"""Sends the daemon calls that want no reply, as fast as the bus takes them, until it is killed.

Arguments: the uid to be (if it runs as root), and a key of `WAYS`.
"""

import itertools
import os
import sys
from contextlib import suppress

import v4l2d
from v4l2d.client.connection import connect
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, NO_REPLY_EXPECTED, Message

NOBODY = 65534
WAYS = {
    "one": "One connection",
    "many": "50 connections",
    "churn": "A new connection for each 200 calls",
    "large": "Calls of 1 MB",
}


def burst(connection, way):
    call = Message(CALL, names.SERVICE, names.ROOT, names.PEER, "Ping", flags=NO_REPLY_EXPECTED)
    if way == "large":
        return bytes(connection.link.encode(call.holding("s", ["x" * 1_000_000])))
    return b"".join(connection.link.encode(call) for _ in range(200))


def main(uid, way):
    with connect() as first:  # This loads all the code, which the other user may be unable to read.
        data = burst(first, way)
    if os.geteuid() == 0:
        os.setgroups([])
        os.setgid(uid)
        os.setuid(uid)
    with connect() as trial:  # dbus-daemon refuses a uid that has no account.
        trial.ask_bus("GetId", "")
    print("flooding", flush=True)
    count, turns = (50 if way == "many" else 1), (1 if way == "churn" else None)
    while True:
        connections = []
        with suppress(OSError, v4l2d.Error):  # dbus-broker drops a connection that goes over its quota.
            connections += (connect() for _ in range(count))
            for connection in itertools.islice(itertools.cycle(connections), turns):
                connection.link.socket.sendall(data)
        for connection in connections:
            connection.close()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
