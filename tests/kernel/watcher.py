"""A client in a process of its own. It prints a line for each frame and each change of state."""

import sys

import v4l2d
from tests.kernel.machine import SMALL
from tests.support.frames import number_of

with v4l2d.capture(format="YUYV", queue=8, **SMALL) as stream:
    state = stream.state
    while not stream.reason:
        try:
            print(number_of(stream.read(0.2).data), flush=True)
        except v4l2d.Timeout:
            if stream.state != state:
                print(state := stream.state, flush=True)
sys.exit(stream.reason)
