"""A producer for the benchmark: `producer WAY FORMAT`. For each line of seconds it prints its CPU ms for a frame."""

import sys
import time

import numpy

import v4l2d

SHAPES = {"rgb24": (1080, 1920, 3), "nv12": (1620, 1920)}


def timed(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def send_array(camera, picture):
    return timed(camera.send, picture.copy())


def send_bytes(camera, picture):
    return timed(camera.send, picture.tobytes())


def draw(camera, picture):
    """Making the picture is left out, as it is for the other ways."""
    began = time.process_time()
    with camera.canvas() as canvas:
        drawing = timed(numpy.copyto, numpy.asarray(canvas), picture)
    return time.process_time() - began - drawing


WAYS = {"array": send_array, "bytes": send_bytes, "canvas": draw}


def main(way, format):
    picture = numpy.random.default_rng(0).integers(0, 256, SHAPES[format], numpy.uint8)
    with v4l2d.VirtualCamera("Benchmark", 1920, 1080, format=format) as camera:
        print("<", flush=True)
        for line in sys.stdin:
            spent = []
            for _ in range(round(float(line) * 30)):
                spent.append(WAYS[way](camera, picture))
                camera.sleep_until_next_frame()
            print(sum(spent) / len(spent) * 1000, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
