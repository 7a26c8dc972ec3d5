"""Frames as hard as a camera's: detail at every scale, and sensor noise."""

from functools import cache

import cv2
import numpy

from tests.support.footage import video_of

HD, UHD = (1920, 1080), (3840, 2160)
_FRAMES = 6
_DETAIL = ((240, 45), (60, 22), (16, 12), (4, 7))  # The size of features in pixels, and their contrast.
_JPEG_BYTES_PER_PIXEL = 250_000 / (1920 * 1080)

cv2.setNumThreads(1)  # OpenCV's threads would only add to its CPU time.


@cache
def pictures(size: tuple[int, int]) -> list[numpy.ndarray]:
    """BGR, of a slow pan."""
    (width, height), random = size, numpy.random.default_rng(1)
    scene = numpy.full((height, width, 3), 128, "f4")
    for feature, contrast in _DETAIL:
        grid = height // feature + 1, width // feature + 1
        layer = random.normal(0, contrast, (*grid, 1)) + random.normal(0, contrast / 3, (*grid, 3))
        scene += cv2.resize(layer.astype("f4"), size, interpolation=cv2.INTER_CUBIC)
    noises = (2 * random.standard_normal((height, width, 1), "f4") for _ in range(_FRAMES))
    return [(numpy.roll(scene, 3 * step, 1) + noise).clip(0, 255).astype("u1") for step, noise in enumerate(noises)]


@cache
def frames(fourcc: str, size: tuple[int, int] = HD) -> list[bytes]:
    images = pictures(size)
    if fourcc == "MJPG":
        most = _JPEG_BYTES_PER_PIXEL * size[0] * size[1]
        quality = next(quality for quality in range(90, 0, -1) if len(_jpeg(images[0], quality)) <= most)
        return [_jpeg(image, quality) for image in images]
    if fourcc == "H264":
        there_and_back = [*images, *images[-2:0:-1]]
        return video_of([image[..., ::-1] for image in there_and_back * 3], keyframe_interval=30, quantiser=27)
    if fourcc == "YUYV":
        return [cv2.cvtColor(image, cv2.COLOR_BGR2YUV_YUY2).tobytes() for image in images]
    return [_nv12(image) for image in images]


def _jpeg(image: numpy.ndarray, quality: int) -> bytes:
    sampling = [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_422]
    return cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality, *sampling])[1].tobytes()


def _nv12(image: numpy.ndarray) -> bytes:
    planar, luma = cv2.cvtColor(image, cv2.COLOR_BGR2YUV_I420).ravel(), image.size // 3
    return planar[:luma].tobytes() + planar[luma:].reshape(2, -1).T.tobytes()
