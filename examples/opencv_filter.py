#!/usr/bin/env python3
"""Offer a camera's picture with inked edges, as the virtual camera "Ink". Usage: opencv_filter.py [DEVICE]

The real camera stays off until someone watches "Ink".
"""

import sys
import time
from contextlib import suppress

import cv2
import numpy

import v4l2d

PICTURE = {"width": 1280, "height": 720, "fps": 30, "format": "bgr24"}


def inked(image):
    edges = cv2.Canny(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY), 40, 100)
    return cv2.bitwise_and(image, image, mask=~cv2.dilate(edges, None))


def run_while_watched(real, virtual):
    with real.capture(**PICTURE, exact=True, reconnect=True) as stream:
        while virtual.wanted:
            with suppress(v4l2d.Timeout):  # While the real camera is unplugged, "Ink" is black.
                virtual.send(inked(numpy.asarray(stream.read(timeout=0.5, latest=True))))


real = v4l2d.device(*sys.argv[1:2])
with suppress(KeyboardInterrupt), v4l2d.VirtualCamera("Ink", **PICTURE) as virtual:
    print(f'Choose the camera "Ink" in place of "{real}".', flush=True)
    while virtual.wait_until_wanted():
        try:
            run_while_watched(real, virtual)
        except v4l2d.Error as error:  # It is busy, blocked or absent.
            print(error, file=sys.stderr)
            time.sleep(2)
