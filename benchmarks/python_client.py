"""The C clients' job, done with the Python client."""

import signal
import sys
import time

import v4l2d

frames = []
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
try:
    for frame in v4l2d.capture(format="YUYV", width=1280, height=720, fps=30):
        if not frames:
            print("<", flush=True)
        frames.append((time.monotonic_ns(), frame.timestamp_ns))
finally:
    sys.stdout.writelines(f"{arrived} {taken}\n" for arrived, taken in frames)
