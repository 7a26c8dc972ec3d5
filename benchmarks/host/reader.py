"""A client for the benchmark: `reader USE OPTIONS`, with the options of `capture` as JSON."""

import json
import os
import socket
import sys

import v4l2d
from v4l2d.common import protocol


def do_nothing(stream):
    for _ in stream:
        pass


def make_arrays(stream):
    import numpy

    for frame in announced(stream):
        numpy.asarray(frame)


def decode(stream):
    import cv2
    import numpy

    cv2.setNumThreads(1)
    for frame in announced(stream):
        # Kept, as a program would: freeing it at once makes malloc fault in new pages for every frame.
        _image = cv2.imdecode(numpy.asarray(frame), cv2.IMREAD_COLOR)


def loop_barely(stream):
    """The least that Python can do: it neither takes the buffers nor makes a frame."""
    released, unpack = stream._channel._page.word, protocol.FRAME.unpack_from
    receive = socket.socket(fileno=os.dup(stream.fileno())).recv
    while True:
        released[0] = unpack(receive(protocol.LARGEST_MESSAGE))[2] + 1


def announced(stream):
    stream.read()
    print("<", flush=True)
    return stream


USES = {
    "nothing": lambda stream: do_nothing(announced(stream)),
    "bare": lambda stream: loop_barely(announced(stream)),
    "array": make_arrays,
    "imdecode": decode,
}
if __name__ == "__main__":
    USES[sys.argv[1]](v4l2d.capture(**json.loads(sys.argv[2])))
