"""Judging frames."""

import io
import itertools

import av
import numpy

from .waiting import until

# The order of colour bars, as whether each has red, green and blue.
BARS = [(1, 1, 1), (1, 1, 0), (0, 1, 1), (0, 1, 0), (1, 0, 1), (1, 0, 0), (0, 0, 1), (0, 0, 0)]


def number_of(data):
    """A numbered frame begins with its number, and repeats that number's low byte to its end."""
    data = bytes(data)
    assert data[8:] == data[:1] * (len(data) - 8), "the frame is torn"
    return int.from_bytes(data[:8], "little")


def take(stream, count, what=lambda frame: frame.sequence):
    return [what(stream.read(timeout=30)) for _ in range(count)]


def take_numbers(stream, count):
    return take(stream, count, lambda frame: number_of(frame.data))


def is_rising(numbers):
    return all(earlier < later for earlier, later in itertools.pairwise(numbers))


def assert_bars(image, level=191, tolerance=8):
    """`image` is RGB, with eight bars from left to right at half its height."""
    height, width, _ = image.shape
    seen = numpy.array([image[height // 2, (2 * bar + 1) * width // 16] for bar in range(8)], int)
    assert numpy.abs(seen - numpy.array(BARS) * level).max() <= tolerance, seen.tolist()


def decode(picture):
    with av.open(io.BytesIO(picture)) as container:
        return next(container.decode()).to_ndarray(format="rgb24")


def state_becomes(stream, state):
    """Read on until the stream reports this state."""
    until(lambda: (stream.poll(latest=True), stream.state == state)[1])
