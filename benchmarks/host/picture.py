"""What the software controls add to one 1080p stream, against OpenCV's call for the same step on a BGR picture."""

from collections.abc import Callable, Mapping
from functools import partial

import cv2
import numpy

import v4l2d
from benchmarks.report import spread, table

from .bench import Bench, ratio, reader
from .scene import HD, frames, pictures

WIDTH, HEIGHT = HD
_Image = numpy.ndarray


def zoom(image: _Image) -> _Image:
    return cv2.resize(image[HEIGHT // 4 : -HEIGHT // 4, WIDTH // 4 : -WIDTH // 4], HD)


STEPS: dict[str, tuple[dict[str, int], Callable[[_Image], _Image]]] = {
    # The simulated camera has its own `horizontal_flip`.
    "Mirror": ({"vertical_flip": 1, "rotate": 180}, lambda image: cv2.flip(image, 1)),
    "Half turn": ({"rotate": 180}, lambda image: cv2.flip(image, -1)),
    "Quarter turn": ({"rotate": 90}, lambda image: cv2.rotate(image, cv2.ROTATE_90_CLOCKWISE)),
    "Zoom to 200%": ({"digital_zoom": 200}, zoom),
}
# In the last two, the plain stream is the camera's own frames, so the step's cost includes all of a conversion's.
STREAMS = (("YUYV", "BGR3"), ("MJPG", "BGR3"), ("YUYV", "YUYV"), ("NV12", "NV12"))


def daemon_time(bench: Bench, controls: Mapping[str, int], **options: object) -> float:
    camera = v4l2d.device()
    camera.reset_controls()
    camera.set_controls(controls)
    return bench.serve(reader(**options)).daemon


def on_bytes(call: Callable[[_Image], _Image], frame: bytearray) -> _Image:
    return call(numpy.frombuffer(frame, "u1").reshape(HEIGHT, WIDTH, 3))


def run(bench: Bench) -> None:
    rows, images = [], [image.tobytes() for image in pictures(HD)]
    for camera, wanted in STREAMS:
        bench.use_camera(camera, HD, frames(camera))
        stream, serve = f"{camera} → {wanted}", partial(daemon_time, bench, format=wanted)
        contenders: dict[object, Callable[[], float]] = {"plain": partial(serve, {})}
        if camera == wanted:
            contenders["native"] = partial(serve, {}, native=True)
        for name, (controls, call) in STEPS.items():
            contenders[name] = partial(serve, controls)
            contenders[call] = partial(bench.call, partial(on_bytes, call), images)
        results = bench.take_turns(contenders)
        plain = results["plain"]
        if native := results.get("native"):
            rows.append((stream, "Defaults", spread(plain), f"{spread(native)} (`native`)", ratio(plain, native)))
        for name, (_, call) in STEPS.items():
            added = [total - base for total, base in zip(results[name], plain, strict=True)]
            rows.append((stream, name, spread(added), spread(results[call]), ratio(added, results[call])))
    table("Software controls", ("Stream", "Step", "The daemon adds, ms", "OpenCV, ms", "Ratio"), rows)
