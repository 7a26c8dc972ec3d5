"""Sends the daemon calls as fast as it can, good and bad, and prints how each kind was answered."""

import json
import socket
import sys
from collections import Counter

from v4l2d.client.connection import connect
from v4l2d.common import names
from v4l2d.common.dbus.messages import CALL, Message
from v4l2d.common.dbus.values import Typed

device, total, window = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])


def call(number):
    def to(path, interface, member, signature="", *values):
        return Message(CALL, names.SERVICE, path, interface, member).holding(signature, values)

    match number % 6:
        case 0:
            return to(device, names.PROPERTIES, "GetAll", "s", names.DEVICE)
        case 1:
            return to(names.ROOT, names.MANAGER, "FindDevice", "u", number)
        case 2:
            return to(f"/no/such/object{number}", names.DEVICE, "Refresh")
        case 3:
            signature = "a(" + f"{number:b}".translate({48: "i", 49: "s"}) + ")"  # A new one each time.
            return to(device, names.VIDEO_CAPTURE, "Capture", "a{sv}", {"width": Typed(signature, [])})
        case 4:
            return to(names.ROOT, names.MANAGER, "FindDevice", "s", "x" * (100_000 if number % 100 == 4 else 10))
    message = to(names.ROOT, names.PEER, "Ping")
    message.descriptors = [0, 1, 2]
    return message


answers = Counter()
with connect() as connection:
    link, sent = connection.link, 0
    while answers.total() < total:
        while sent < min(total, answers.total() + window):
            message = call(sent)
            data = link.encode(message)
            link.socket.sendall(data[socket.send_fds(link.socket, [data], message.descriptors) :])
            sent += 1
        link.fill()
        answers.update(m.error_name.rpartition(".")[2] or "ok" for m in link.messages() if m.reply_serial > 1)
print(json.dumps(answers))
