"""A producer that keeps a virtual camera's picture up."""

import threading
from contextlib import contextmanager

import numpy

import v4l2d

from .frames import BARS
from .waiting import until

SIZE = 320, 240


def colour_bars(width=SIZE[0], height=SIZE[1]):
    return numpy.tile((numpy.array(BARS, "u1") * 191).repeat(width // 8, axis=0), (height, 1, 1))


@contextmanager
def showing_bars(name):
    """Yields the device. It is a transient one, unless the name exists."""
    is_over, picture = threading.Event(), colour_bars()

    def send():
        while not is_over.is_set():
            if camera.wait_until_wanted(0.1):
                camera.send(picture)

    with v4l2d.VirtualCamera(name, *SIZE) as camera:
        sender = threading.Thread(target=send)
        sender.start()
        try:
            yield v4l2d.virtual_device(name)
        finally:
            is_over.set()
            sender.join()


def lit_picture(device, **options):
    """A virtual camera is black until its producer has noticed the watcher."""
    with device.capture(format="rgb24", **options) as stream:
        return until(lambda: (picture := numpy.array(stream.read(30))).max() > 100 and [picture])[0]
