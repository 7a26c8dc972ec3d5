"""The bus name of a system bridge, on which the daemon calls `Sync` whenever the bridge should look at the cameras."""

import os
from collections.abc import Callable, Iterator, Sequence

from v4l2d import client, errors
from v4l2d.client.delegation import link_to_the_daemons_bus
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, ERROR, NO_REPLY_EXPECTED, RETURN, Message
from v4l2d.common.text import printable


class SyncLink:
    def __init__(self, name: str) -> None:
        self._name = name
        self._link, os.environ["V4L2D_BUS"] = link_to_the_daemons_bus()
        # The daemon's first call may come together with the reply, so `receive` reads both.
        self._claim = _to_the_bus("RequestName").holding("su", (name, names.DO_NOT_QUEUE))
        self._link.socket.sendall(self._link.encode(self._claim))

    def fileno(self) -> int:
        return self._link.socket.fileno()

    def receive(self) -> Iterator[Message]:
        """Call it when the link is readable. It gives signals, and calls that need `answer`."""
        self._link.fill()
        for message in self._link.messages():
            message.close_descriptors()
            if (message.sender, message.reply_serial) == (names.BUS, self._claim.serial):
                if message.values() != [names.PRIMARY_OWNER]:
                    raise errors.Busy(f"Another bridge runs, or this user may not own {self._name}.")
            elif not (message.kind == CALL and message.flags & NO_REPLY_EXPECTED):
                yield message

    def answer(self, call: Message, update: Callable[[list[client.Device]], Sequence[dict[str, str]]]) -> None:
        """`update` returns what went wrong, by device id, and may add the paths that it has made."""
        if (call.interface, call.member) != (names.BRIDGE, "Sync"):
            reply = Message(ERROR, error_name=names.BUS_ERROR + "UnknownMethod").holding("s", ["There is only Sync."])
        else:
            try:
                with client.no_auto_start():
                    results = update(client.devices())
                reply = Message(RETURN).holding("a{ss}" * len(results), results)
            except errors.Error as error:
                reply = Message(ERROR, error_name=error.bus_name).holding("s", [printable(str(error))])
        reply.destination, reply.reply_serial = call.sender, call.serial
        self._link.socket.sendall(self._link.encode(reply))

    def release_name(self) -> None:
        """Before the last answer, so that the daemon's next call starts a new process and does not go to this one."""
        self._link.socket.sendall(self._link.encode(_to_the_bus("ReleaseName").holding("s", [self._name])))


def _to_the_bus(member: str) -> Message:
    return Message(CALL, names.BUS, names.BUS_PATH, names.BUS, member)
