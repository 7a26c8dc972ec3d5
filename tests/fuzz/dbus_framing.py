"""Messages as a bus may deliver them, in either byte order and cut anywhere. The bus passes on only valid ones."""

import os
import socket
import struct
from unittest import mock

from v4l2d.common.dbus import link, messages
from v4l2d.common.dbus.messages import CALL, ERROR, RETURN, SIGNAL, Message

from .choices import Choices

SEEDS = [bytes(range(256)), bytes(64), b"\1" * 200, b"\3" * 200]
# Numbers that read as the start of a header field.
_LOOKALIKES = [int.from_bytes(f, order) for f in (messages.SENDER, messages.DESCRIPTORS) for order in ("little", "big")]
_NUMBERS = {"y": "B", "n": "h", "q": "H", "i": "i", "u": "I", "x": "q", "t": "Q"}


class _Writer(bytearray):
    """A marshaller written from the specification, so that ours is not its own judge."""

    def __init__(self, order):
        self.order = order

    def pad(self, size):
        self.extend(bytes(-len(self) % size))

    def put(self, kind, value):
        if kind in _NUMBERS:
            self.pad(struct.calcsize("=" + _NUMBERS[kind]))
            self.extend(struct.pack(self.order + _NUMBERS[kind], value))
        elif kind == "v":
            self.put("g", value[0])
            self.put(*value)
        elif kind[0] == "a":
            self.put("u", 0)
            length_at = len(self) - 4
            self.pad(8 if kind[1] in "{(xt" else 1)
            start = len(self)
            for item in value:
                self.put(kind[1:], item)
            struct.pack_into(self.order + "I", self, length_at, len(self) - start)
        elif kind[0] in "{(":
            self.pad(8)
            for each, item in zip(kind[1:-1], value, strict=True):
                self.put(each, item)
        else:
            self.put("y" if kind == "g" else "u", len(value.encode()))
            self.extend(value.encode() + b"\0")


def _variant(choices, depth=0):
    """Its type, its value for the writer, and that which the reader should give."""
    kind = choices.pick([*_NUMBERS, "s", "ay", *(["v", "a{sv}"] if depth < 4 else [])])
    if kind == "v":
        inner, value, plain = _variant(choices, depth + 1)
        return kind, (inner, value), plain
    if kind == "a{sv}":
        entries = {choices.text(6): _variant(choices, depth + 1) for _ in range(choices.number() % 3)}
        return kind, [(key, v[:2]) for key, v in entries.items()], {key: v[2] for key, v in entries.items()}
    if kind in _NUMBERS:
        number = struct.Struct("=" + _NUMBERS[kind])
        [value] = number.unpack(choices.take(number.size).ljust(number.size, b"\0"))
    else:
        value = choices.text(20) if kind == "s" else choices.blob(20)
    return kind, value, value


def _message(choices):
    order, kind = choices.pick("<>"), choices.pick((CALL, RETURN, ERROR, SIGNAL))
    serial, reply_serial = (choices.pick([1 + choices.number(3), *_LOOKALIKES]) for _ in range(2))
    sender, count = f":1.{choices.number(2)}", choices.pick((0, 0, 1, 2))
    body, (signature, value, plain) = _Writer(order), _variant(choices)
    body.put(signature, value)
    if choices.number() % 16 == 3:
        body, signature, plain = _Writer(order), "s", "." * (link.LARGEST_CALL - 9 + choices.number() % 8)
        body.put(signature, plain)
    fields = [(1, ("o", "/" + "p" * (choices.number() % 9))), (5, ("u", reply_serial)), (8, ("g", signature))]
    unknown = [(200, choices.pick([("t", 7), ("as", ["a", "bc"]), ("s", "")]))] if choices.number() % 4 == 3 else []
    for field in [(7, ("s", sender)), *([(9, ("u", count))] if count else []), *unknown]:
        fields.insert(choices.number() % (len(fields) + 1), field)
    header = _Writer(order)
    fixed = (ord("l" if order == "<" else "B"), kind, choices.number(), 1, len(body), serial, fields)
    for each, item in zip((*"yyyyuu", "a(yv)"), fixed, strict=True):
        header.put(each, item)
    header.pad(8)
    at = messages.find_field(header, 0, len(header), messages.SENDER) + 4
    assert header[at : header.index(0, at)] == sender.encode(), "a call would be charged to another sender"
    values = None if kind == CALL and len(body) > link.LARGEST_CALL else [plain]
    return bytes(header + body), count, (kind, serial, reply_serial, sender, values)


def _seen(message: Message):
    inodes = [os.fstat(descriptor).st_ino for descriptor in message.descriptors]
    message.close_descriptors()
    values = None if message.body is None else message.values()
    return (message.kind, message.serial, message.reply_serial, message.sender, values), inodes


def check(data):
    choices, expected, seen = Choices(data), [], []
    bus, ours = socket.socketpair()
    with bus, ours:
        bus.sendall(b"DATA\r\nOK 0\r\nAGREE_UNIX_FD\r\n")
        with mock.patch.object(link, "_connect", lambda _: ours):
            reader = link.Link("system")
        ours.setblocking(False)

        def read():
            while True:
                try:
                    reader.fill()
                except BlockingIOError:
                    return
                seen.extend(map(_seen, reader.messages()))

        while choices and len(expected) < 6:
            encoded, count, facts = _message(choices)
            descriptors = [os.memfd_create("fuzz") for _ in range(count)]
            expected.append((facts, [os.fstat(descriptor).st_ino for descriptor in descriptors]))
            cut = 1 + choices.number() % len(encoded)
            socket.send_fds(bus, [encoded[:cut]], descriptors)
            for descriptor in descriptors:
                os.close(descriptor)
            if choices.number() % 2 or len(encoded) > 1024:
                read()
            bus.sendall(encoded[cut:])
        read()
        reader.close()
    assert seen == expected
