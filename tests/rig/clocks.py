"""Actions that make a simulated node stamp its frames with another clock, and still flag them as monotonic."""

import time


def stamp_with_wall_clock(node):
    """As uvcvideo does with `clock=realtime`."""
    fill = node.queue.fill
    node.queue.fill = lambda planes, sequence, at: fill(planes, sequence, at + time.time() - time.monotonic())


def stamp_with_zero(node):
    fill = node.queue.fill
    node.queue.fill = lambda planes, sequence, _: fill(planes, sequence, 0)
