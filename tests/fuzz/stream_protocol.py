"""What the daemon may send on a `shared` socket, with the additions that docs/protocol.md tells clients to ignore."""

import os
import socket

from v4l2d import errors
from v4l2d.client.channel import DONT_WAIT, Channel
from v4l2d.client.frames import Format, Frame
from v4l2d.common import protocol
from v4l2d.common.protocol import Kind, Plane

from .choices import Choices

SEEDS = [bytes(7) + b"\2\0\0\0\0\1", bytes(range(1, 200)), bytes(120), b"\1" * 200, b"\1\1\xff" + "é".encode() * 200]
_FORMAT = Format("MJPG", 8, 8, 30.0, 0, [0], "shared", False, "none", "srgb", "", "full")
_BUFFER_SIZE = 256


def _send(daemon, message, content=None):
    descriptors = [] if content is None else [os.memfd_create("fuzz")]
    for descriptor in descriptors:
        os.write(descriptor, content)
    socket.send_fds(daemon, [message], descriptors) if descriptors else daemon.send(message)
    for descriptor in descriptors:
        os.close(descriptor)


def _converse(choices, daemon, channel):
    buffers, sequence, sent = {}, choices.number(6), []
    while choices:
        kind = choices.pick((Kind.FRAME, Kind.END, None))
        if kind == Kind.FRAME:
            number, sequence, stamp = choices.number() % 4, sequence + 1 + choices.number(), choices.number(8)
            content = choices.blob(16).ljust(_BUFFER_SIZE, b".") if choices.number() % 4 != 3 else None
            planes = tuple(
                Plane(0, choices.number() % 128, 1 + choices.number() % 128, 0) for _ in range(1 + stamp % 3)
            )
            head = protocol.FRAME.pack(kind, number, sequence, stamp, sum(p.size for p in planes), len(planes))
            _send(daemon, head + protocol.pack_planes(planes) + choices.blob(40), content)
            buffers[number] = content or buffers.get(number)
            try:
                frame = channel.receive(DONT_WAIT)
            except errors.LimitExceeded:
                assert buffers[number] is None
                continue
            assert isinstance(frame, Frame)
            assert (frame.sequence, frame.timestamp_ns, frame.layout) == (sequence, stamp, planes)
            assert [bytes(view) for view in frame.planes] == [buffers[number][p.offset :][: p.size] for p in planes]
            sent.append(sequence)
            assert channel.holds_a_frame and channel.totals().given == len(sent)
            channel.release()
            assert not channel.holds_a_frame
        elif kind == Kind.END:
            reason, cause = choices.pick(list(protocol.Reason)), choices.text() * 2
            _send(daemon, protocol.pack_text(kind, reason, cause))
            message = channel.receive(DONT_WAIT)
            assert protocol.unpack_text(message) == reason and message.endswith(b"\0")
            assert cause.startswith(message[protocol.KIND.size :].split(b"\0")[1].decode())
        else:
            message = protocol.KIND.pack(len(Kind) + 1 + choices.number(3)) + choices.blob(250)
            _send(daemon, message, choices.pick((None, b"of a later release")))
            assert channel.receive(DONT_WAIT) == message


def check(data):
    choices, before = Choices(data), len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    daemon, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    channel = Channel(theirs, _FORMAT)
    with daemon, theirs:
        hello = protocol.HELLO.pack(Kind.HELLO, protocol.VERSION, 4, b"MJPG", 8, 8) + choices.blob(8)
        _send(daemon, hello, bytes(protocol.RELEASE_PAGE_SIZE))
        channel.read_hello()
        _converse(choices, daemon, channel)
        daemon.close()
        assert channel.receive(DONT_WAIT) == b""
        channel.close()
    assert len(os.listdir("/proc/self/fd")) <= before, "a descriptor has leaked"  # noqa: PTH208
