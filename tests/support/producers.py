"""Producers for the source protocol: a camera that behaves, and a bare socket that can say anything."""

import fcntl
import os
import socket
import threading
from contextlib import suppress

from v4l2d import errors
from v4l2d.client.connection import connect
from v4l2d.client.virtual import request_feed
from v4l2d.common.source import wire
from v4l2d.common.source.producer import Producer, ProducerHandler
from v4l2d.common.source.wire import FrameFormat, SourceMode

MODES = (SourceMode("NV12", 64, 48, (30, 15)), SourceMode("NV12", 128, 96, (30,)))
LUMA, CHROMA, PADDING = 200, 90, 7


def memory_with(content, seals=fcntl.F_SEAL_SHRINK):
    descriptor = os.memfd_create("producer", os.MFD_ALLOW_SEALING | os.MFD_CLOEXEC)
    os.write(descriptor, content)
    fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, seals)
    return descriptor


class PaperProducer(ProducerHandler):
    """A camera whose planes lie in two descriptors, with padded rows. It sends a frame when the test says so."""

    def __init__(self, connected, paddings=(32, 32), memory=memory_with):
        self.paddings, self.memory = paddings, memory
        self.calls, self.refusal, self.ending = [], None, None
        self.may_answer, self.released = threading.Event(), threading.Semaphore(0)
        self.may_answer.set()
        self.is_on = False
        self.producer = Producer(connected, self, MODES)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        try:
            while True:
                self.producer.dispatch()
        except (EOFError, OSError, errors.Error) as ending:
            self.ending = ending

    def close(self):
        self.may_answer.set()
        self.producer.hang_up()
        self._thread.join()
        self.producer.close()

    def send(self, **stamps):
        self.producer.send_buffer(0, **stamps)
        assert self.released.acquire(timeout=30)

    def start(self, wanted):
        self.calls.append(("start", wanted.width))
        self.may_answer.wait()
        if self.refusal:
            raise self.refusal
        width, height = wanted.width, wanted.height
        strides = tuple(width + padding for padding in self.paddings)
        self.producer.set_format(FrameFormat("NV12", width, height, wanted.fps, "bt709", "full", strides))
        luma = self.memory((bytes([LUMA]) * width + bytes([PADDING]) * self.paddings[0]) * height)
        chroma = self.memory(
            bytes(100) + (bytes([CHROMA]) * width + bytes([PADDING]) * self.paddings[1]) * (height // 2)
        )
        self.producer.add_buffer(0, [(luma, 0), (chroma, 100)])
        os.close(luma)
        os.close(chroma)
        self.is_on = True

    def stop(self):
        self.may_answer.wait()
        self.calls.append(("stop",))

    def release(self, buffer):
        self.released.release()


class BareProducer(wire.Channel):
    def __init__(self, device):
        with connect() as connection:
            super().__init__(socket.socket(fileno=request_feed(connection, device.object_path, {})[0]))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def greet(self, format="YUYV", width=64, height=48, **more):
        frames = {"format": format, "width": width, "height": height, **more}
        self.send({"type": "hello", "version": 1, "frames": frames})

    def send_frame(self, pixels=b"", buffer=wire.INLINE, length=None, sequence=0, timestamp_ns=0):
        length = len(pixels) if length is None else length
        self.socket.sendall(wire.HEADER.pack(wire.PacketKind.FRAME, length, buffer, 0, sequence, timestamp_ns) + pixels)

    def expect(self, kind):
        """The next message of this type, or with `release` the next release."""
        while True:
            assert self.wait(30)
            packet = self.receive()
            if packet.fields.get("type", "release") == kind:
                return packet

    def send_regardless(self, data):
        with suppress(ConnectionError):
            self.socket.sendall(data)
