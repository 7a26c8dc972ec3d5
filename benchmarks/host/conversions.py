"""One converted stream from a 1080p camera, against the library that a program would call for itself."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import av
import cv2
import numpy

from benchmarks.report import spread, table

from .bench import Bench, Cost, ratio, reader
from .peers import TurboJpeg, imdecode, libyuv_decoder, libyuv_to_bgr
from .scene import HD, frames, pictures

WIDTH, HEIGHT = HD
QUARTER = WIDTH // 4, HEIGHT // 4


class Job(NamedTuple):
    name: str
    camera: str
    options: dict[str, object]
    library: str
    call: Callable[[bytearray], object]
    inputs: Callable[[], Sequence[bytes]] | None = None  # The library's, if they are not the camera's frames.


def shrink(interpolation: int, frame: bytearray) -> object:
    return cv2.resize(imdecode(frame), QUARTER, interpolation=interpolation)


def cvt_color(code: int, shape: tuple[int, ...], frame: bytearray) -> object:
    return cv2.cvtColor(numpy.frombuffer(frame, "u1").reshape(shape), code)


def full_range_planes() -> list[bytes]:
    planes = (cv2.split(cv2.cvtColor(image, cv2.COLOR_BGR2YCrCb)) for image in pictures(HD))
    halve = partial(cv2.resize, dsize=(WIDTH // 2, HEIGHT // 2), interpolation=cv2.INTER_AREA)
    return [luma.tobytes() + halve(cb).tobytes() + halve(cr).tobytes() for luma, cr, cb in planes]


def encode_yuyv(frame: bytearray) -> None:
    turbo.encode_bgr(from_yuyv(frame))


def h264_decoder() -> Callable[[bytearray], object]:
    decoder = av.CodecContext.create("h264", "r")
    decoder.thread_count = 1

    def decode(frame: bytearray) -> object:
        return [picture.to_ndarray(format="bgr24") for picture in decoder.decode(av.Packet(bytes(frame) + bytes(64)))]

    return decode


def h264_from_its_start() -> list[bytes]:
    return [*frames("H264")[3:], *frames("H264")[:3]]  # `Bench.call` warms up on the last three.


turbo, to_i420 = TurboJpeg(), libyuv_decoder()
from_yuyv = partial(cvt_color, cv2.COLOR_YUV2BGR_YUY2, (HEIGHT, WIDTH, 2))
from_nv12 = partial(cvt_color, cv2.COLOR_YUV2BGR_NV12, (-1, WIDTH))
BGR, JPEG = {"format": "bgr24"}, {"format": "mjpeg"}
SMALL = {**BGR, "width": QUARTER[0], "height": QUARTER[1], "exact": True}
HALF = {"width": WIDTH // 2, "height": HEIGHT // 2, "exact": True}
JOBS = (
    *(
        Job(f"MJPEG → {name}{at}", "MJPG", {"format": name, **size}, "libyuv's `MJPGToI420`", to_i420)
        for at, size in (("", {}), (" at 960×540", HALF))
        for name in ("NV12", "YUYV", "I420")
    ),
    Job("MJPEG → NV12", "MJPG", {"format": "NV12"}, "libturbojpeg, into full-range planes", turbo.decode_planes),
    Job("MJPEG → BGR", "MJPG", BGR, "`cv2.imdecode`", imdecode),
    Job("MJPEG → BGR at 480×270", "MJPG", SMALL, "`imdecode`, `resize` by area", partial(shrink, cv2.INTER_AREA)),
    Job("MJPEG → BGR at 480×270", "MJPG", SMALL, "`imdecode`, linear `resize`", partial(shrink, cv2.INTER_LINEAR)),
    Job("NV12 → BGR", "NV12", BGR, "`cv2.cvtColor`", from_nv12),
    Job("YUYV → BGR", "YUYV", BGR, "`cv2.cvtColor`", from_yuyv),
    Job("YUYV → BGR", "YUYV", BGR, "libyuv's two passes", libyuv_to_bgr()),
    Job("YUYV → MJPEG", "YUYV", JPEG, "libturbojpeg, from ready planes", turbo.encode_planes, full_range_planes),
    Job("YUYV → MJPEG", "YUYV", JPEG, "`cvtColor`, then libturbojpeg", encode_yuyv),
    Job("H.264 → BGR", "H264", BGR, "PyAV", h264_decoder(), h264_from_its_start),
)


def run(bench: Bench) -> None:
    rows = []
    for name in dict.fromkeys(job.name for job in JOBS):
        jobs = [job for job in JOBS if job.name == name]
        camera, options = jobs[0].camera, jobs[0].options
        bench.use_camera(camera, HD, frames(camera))
        results = bench.take_turns(
            {
                "native": partial(bench.serve, reader(format=camera)),
                "converted": partial(bench.serve, reader(**options)),
                **{j.library: partial(bench.call, j.call, j.inputs() if j.inputs else frames(camera)) for j in jobs},
            }
        )
        whole = daemon_times(results["converted"])
        added = [total - native for total, native in zip(whole, daemon_times(results["native"]), strict=True)]
        for job in jobs:
            own = results[job.library]
            rows.append((name, spread(whole), job.library, spread(own), ratio(whole, own), ratio(added, own)))
    header = ("Job", "The daemon, ms", "Library", "The library, ms", "Ratio", "Ratio for the conversion alone")
    table(f"Conversions. A JPEG has {len(frames('MJPG')[0]) // 1000} kB.", header, rows)


def daemon_times(costs: Sequence[Cost]) -> list[float]:
    return [cost.daemon for cost in costs]
