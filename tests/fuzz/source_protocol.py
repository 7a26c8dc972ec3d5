"""What a producer may put on its socket. The daemon's end takes it or names the fault, and keeps nothing."""

import json
import mmap
import os
import socket
from contextlib import suppress

from tests.support.producers import memory_with
from v4l2d import errors
from v4l2d.common.source import wire
from v4l2d.daemon.sources.frames import FIXED_SIZE
from v4l2d.daemon.sources.remote import messages
from v4l2d.daemon.sources.remote.link import ProducerLink
from v4l2d.video import pixels

_HELLO = b'{"type":"hello","version":1,"modes":[{"format":"NV12","width":4,"height":2,"rates":[30]}]}'
_FORMAT = b'{"type":"format","format":"NV12","width":4,"height":2,"fps":30,"range":"full","strides":[%d,%d]}'
_BUFFER = b'{"type":"buffer","buffer":0,"planes":[{"descriptor":0,"offset":0},{"descriptor":1,"offset":56}]}'
_CONTROL = b'{"id":9,"name":"gain","type":3,"minimum":0,"maximum":1,"menu":[[0,"a"],[1,"b"]]}'
# One packet to a line. J is JSON, and D is JSON with two descriptors. I is an inline frame, B a buffer's, R raw bytes.
SEEDS = [
    b"\n".join((b"J" + _HELLO, b"J" + _FORMAT % (4, 4), b"I" + bytes(12), b"D" + _BUFFER, b"B\0")),
    b"\n".join((b"J" + _HELLO, b"J" + _FORMAT % (6, 5), b"I" + bytes(17), b'J{"type":"allocate","buffer":1}', b"B\1")),
    b'J{"type":"hello","version":1,"properties":{"controls":[%s]}}\nJ{"type":"reply","id":1}' % _CONTROL,
    b'J%s\nJ{"type":"failed","error":"Busy","message":"No."}\nJ{"type":"reply","id":2}\nR\2\0\0\0' % _HELLO,
]
_LIMITS = messages.ProducerLimits(pixels.SHAPES, largest_area=1 << 16, fastest=1e9)


class _Listener:
    def __init__(self, theirs):
        self.news, self._theirs = [], theirs

    def on_news(self, link, news):
        self.news.append(news)

    def on_closed(self, link, error):
        self.news.append(error)
        self._theirs.close()

    def on_frame(self, link, frame):
        layout = frame.sent.layout()
        end = layout.image.planes[0].size
        with mmap.mmap(-1, layout.buffer_size) as memory:
            memory[end:] = guard = b"\xaa" * (len(memory) - end)
            frame.copy_to(memory, layout, lambda: True)
            assert memory[end:] == guard and layout.place(((0, end),))


def _send(channel, line, descriptors):
    kind, body = line[:1], line[1:]
    headers = {
        b"J": (wire.PacketKind.JSON, len(body)),
        b"D": (wire.PacketKind.JSON, len(body)),
        b"I": (wire.PacketKind.FRAME, len(body), wire.INLINE),
    }
    if kind in headers:
        body = wire.HEADER.pack(*wire.PacketHeader(*headers[kind])) + body
    elif kind == b"B":
        body = wire.HEADER.pack(*wire.PacketHeader(wire.PacketKind.FRAME, 0, int.from_bytes(body[:4], "little")))
    if body:
        channel.send_some(body, descriptors if kind == b"D" else ())


def check(data):
    before = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    ours, theirs = socket.socketpair()
    listener, descriptors = _Listener(theirs), [memory_with(bytes(64), FIXED_SIZE) for _ in range(2)]
    link = ProducerLink(ours, _LIMITS, listener)
    answers = [link.request("start"), link.request("stop")]
    with theirs:
        for line in data.split(b"\n")[:30]:
            _send(wire.Channel(theirs), line, descriptors)
        theirs.shutdown(socket.SHUT_WR)
        link.serve()
    assert isinstance(link.error, errors.InvalidArgument) or "hung up" in str(link.error), link.error
    assert listener.news[-1] is link.error and all(answer.done() for answer in answers)
    assert all(json.dumps(str(each), ensure_ascii=False).encode() for each in (link.error, *listener.news))
    if isinstance(hello := listener.news[0], messages.ProducerHello):
        with suppress(errors.Error):
            messages.read_controls(hello.properties)
    for descriptor in descriptors:
        os.close(descriptor)
    assert len(os.listdir("/proc/self/fd")) <= before, "a descriptor has leaked"  # noqa: PTH208
