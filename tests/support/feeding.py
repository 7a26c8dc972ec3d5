"""Unchanged producers of virtual cameras, and what their pictures must look like."""

import fcntl
import os
import struct
import sys

import numpy

from v4l2d.kernel import formats, ioctls, structs
from v4l2d.kernel.constants import BufferType

from .frames import BARS
from .waiting import until

OUTPUT = BufferType.VIDEO_OUTPUT
_PYVIRTUALCAM = f"""
import numpy, pyvirtualcam, sys
image = numpy.repeat(numpy.array([{BARS}], "u1") * 191, 40, axis=1).repeat(180, axis=0)
with pyvirtualcam.Camera(320, 180, 30, device=sys.argv[1] if sys.argv[1:] else None) as camera:
    while True:
        camera.send(image), camera.sleep_until_next_frame()
"""


def bars(size="320x180", rate=30):
    """FFmpeg's input options for the colour bars of `frames.BARS`, in RGB."""
    planes = ":".join(
        f"{name}='191*({'+'.join(f'eq(X,{bar})' for bar in range(8) if BARS[bar][place])})'"
        for place, name in enumerate("rgb")
    )
    return "-f", "lavfi", "-i", f"color=s=8x2:r={rate},format=gbrp,geq={planes},scale={size}:flags=neighbor,setsar=1"


def with_orientation(jpeg, orientation):
    exif = b"Exif\0\0MM\0*" + struct.pack(">IHHHIHHI", 8, 1, 0x112, 3, 1, orientation, 0, 0)
    return jpeg[:2] + struct.pack(">HH", 0xFFE1, len(exif) + 2) + exif + jpeg[2:]


def ffmpeg(*words):
    return "ffmpeg", "-nostdin", "-v", "error", "-y", *words


def ffmpeg_into(path, *options, size="320x180", rate=30):
    return ffmpeg("-re", *bars(size, rate), *options, "-f", "v4l2", path)


def pyvirtualcam(*path):
    return sys.executable, "-c", _PYVIRTUALCAM, *path


def proposal(fourcc="GREY", width=64, height=36, buffer_type=OUTPUT, **fields):
    wanted = structs.v4l2_format(type=buffer_type)
    wanted.fmt.pix = structs.v4l2_pix_format(width, height, formats.fourcc_code(fourcc), **fields)
    return wanted


class Writer:
    """A program that knows only open, ioctl and write."""

    def __init__(self, path, flags=os.O_RDWR):
        self.descriptor = os.open(path, flags)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self.descriptor)

    def set_format(self, *image, **fields):
        fcntl.ioctl(self.descriptor, ioctls.VIDIOC_S_FMT, wanted := proposal(*image, **fields))
        return wanted.fmt.pix

    def write(self, data):
        """Returns the count, or the negative errno."""
        try:
            return os.write(self.descriptor, data)
        except OSError as error:
            return -error.errno


def watch(device, **options):
    return device.capture(**{"format": "rgb24", "reconnect": True} | options)


def next_image(stream):
    return numpy.array(stream.read(30, latest=True))


def first_lit(stream, before=lambda: None):
    """The next picture that is not black."""
    return until(lambda: (before(), [image] if (image := next_image(stream)).max() > 16 else None)[1], timeout=90)[0]


def turns_black(stream):
    until(lambda: next_image(stream).max() < 8)
