#!/usr/bin/env python3
"""Print how much of the picture moves. Usage: opencv_motion.py [DEVICE [FRAMES]]"""

import sys

import cv2
import numpy

import v4l2d

device = sys.argv[1] if len(sys.argv) > 1 else "default"
frames = int(sys.argv[2]) if len(sys.argv) > 2 else None
previous = None

with v4l2d.capture(device, format="bgr24", frames=frames, reconnect=True) as stream:
    for frame in stream:
        grey = cv2.cvtColor(numpy.asarray(frame), cv2.COLOR_BGR2GRAY)
        if previous is not None:
            moving = cv2.absdiff(grey, previous) > 24
            print(f"frame {frame.sequence}: {moving.mean():.2%} moved", flush=True)
        previous = grey
