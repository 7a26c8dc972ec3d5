"""Frames as cameras send them, made with NumPy and PyAV, and the colour arithmetic to judge conversions by."""

import re
from dataclasses import replace
from fractions import Fraction
from functools import cache

import av
import numpy

from v4l2d.kernel.constants import Quantization, YcbcrEncoding
from v4l2d.video import pixels
from v4l2d.video.layout import Layout, packed_image

_RED_AND_BLUE = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722)}
_ENCODINGS = {"bt601": YcbcrEncoding._601, "bt709": YcbcrEncoding._709, "": 0}
_GAINS = {"full": (0, 255, 255), "limited": (16, 219, 224)}


def _transform(matrix, colour_range):
    red, blue = _RED_AND_BLUE[matrix]
    floor, luma_gain, chroma_gain = _GAINS[colour_range]
    luma = numpy.array([red, 1 - red - blue, blue])
    cb, cr = ((numpy.eye(3)[index] - luma) / (2 - 2 * weight) for index, weight in ((2, blue), (0, red)))
    return numpy.array([luma * luma_gain, cb * chroma_gain, cr * chroma_gain]) / 255, numpy.array([floor, 128, 128])


def to_ycbcr(rgb, matrix="bt601", colour_range="limited"):
    gains, offsets = _transform(matrix, colour_range)
    return rgb @ gains.T + offsets


def to_rgb(ycbcr, matrix="bt601", colour_range="limited"):
    gains, offsets = _transform(matrix, colour_range)
    return ((ycbcr - offsets) @ numpy.linalg.inv(gains).T).clip(0, 255)


def as_bytes(values):
    return values if getattr(values, "dtype", None) == "u1" else numpy.round(values).clip(0, 255).astype("u1")


def pack(fourcc, image):
    """A raw frame, from three channels at full size: Y'CbCr, or RGB for the RGB formats."""
    image = as_bytes(image)
    y, cb, cr = image[..., 0], image[:, ::2, 1], image[:, ::2, 2]
    layouts = {
        "YUYV": lambda: [numpy.dstack([y[:, ::2], cb, y[:, 1::2], cr])],
        "YVYU": lambda: [numpy.dstack([y[:, ::2], cr, y[:, 1::2], cb])],
        "UYVY": lambda: [numpy.dstack([cb, y[:, ::2], cr, y[:, 1::2]])],
        "NV12": lambda: [y, numpy.dstack([cb[::2], cr[::2]])],
        "NV21": lambda: [y, numpy.dstack([cr[::2], cb[::2]])],
        "NV16": lambda: [y, numpy.dstack([cb, cr])],
        "NV24": lambda: [y, image[..., 1:]],
        "YU12": lambda: [y, cb[::2], cr[::2]],
        "YV12": lambda: [y, cr[::2], cb[::2]],
        "422P": lambda: [y, cb, cr],
        "YM24": lambda: [y, image[..., 1], image[..., 2]],
        "RGB3": lambda: [image],
        "BGR3": lambda: [image[..., ::-1]],
        "XR24": lambda: [numpy.dstack([image[..., ::-1], y])],
        "GREY": lambda: [y],
    }
    return b"".join(plane.tobytes() for plane in layouts[fourcc]())


def unpack(fourcc, data, width, height):
    """An output as channels at full size: Y'CbCr, RGB, or one of grey."""
    if fourcc in ("MJPG", "PNG"):
        return _unpack_compressed(fourcc, data)
    flat = numpy.frombuffer(data, "<u2" if fourcc == "Y16" else "u1").astype("i4")
    if fourcc in ("NV12", "YU12"):
        luma, chroma = flat[: width * height].reshape(height, width), flat[width * height :]
        pairs = chroma.reshape(-1, 2) if fourcc == "NV12" else chroma.reshape(2, -1).T
        return numpy.dstack([luma, pairs.reshape(height // 2, -1, 2).repeat(2, 0).repeat(2, 1)])
    image = flat.reshape(height, width, -1)
    if fourcc in ("YUYV", "UYVY"):
        luma = int(fourcc == "UYVY")
        return numpy.dstack([image[..., luma], image[..., 1 - luma].reshape(height, -1, 2).repeat(2, 1)])
    if fourcc in ("AR24", "AB24"):
        assert (image[..., 3] == 255).all()
    return image[..., 2::-1] if fourcc in ("BGR3", "XR24", "AR24") else image[..., :3]


def _unpack_compressed(fourcc, data):
    [frame] = av.CodecContext.create({"MJPG": "mjpeg", "PNG": "png"}[fourcc], "r").decode(av.Packet(bytes(data)))
    if fourcc == "PNG":
        return numpy.atleast_3d(frame.to_ndarray()).astype(int)
    assert frame.format.name == "yuvj420p"
    y, cb, cr = (numpy.frombuffer(plane, "u1").reshape(-1, plane.line_size) for plane in frame.planes)
    planes = (y, cb.repeat(2, 0).repeat(2, 1), cr.repeat(2, 0).repeat(2, 1))
    return numpy.dstack([plane[: frame.height, : frame.width] for plane in planes]).astype("i4")


def layout_of(fourcc, width, height, matrix="", colour_range="", padding=0):
    quantization = {"full": Quantization.FULL_RANGE, "limited": Quantization.LIM_RANGE, "": 0}[colour_range]
    image = packed_image(fourcc, width, height, padding)
    return Layout(replace(image, encoding=_ENCODINGS[matrix], quantization=quantization), fourcc not in pixels.SHAPES)


def _encoder(name, pixel_format, width, height, options):
    encoder = av.CodecContext.create(name, "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.thread_count = width, height, pixel_format, 1
    encoder.time_base, encoder.options = Fraction(1, 30), options
    return encoder


def _frame_of(ycbcr, pixel_format):
    height, width, _ = ycbcr.shape
    frame = av.VideoFrame(width, height, pixel_format)
    for index, plane in enumerate(frame.planes):
        across, down = round(width / plane.width), round(height / plane.height)
        rows = numpy.frombuffer(plane, "u1").reshape(-1, plane.line_size)
        rows[:, : plane.width] = as_bytes(ycbcr[::down, ::across, index])
    return frame


def jpeg_of(rgb, subsampling="422", quantiser=2):
    return jpeg_of_ycbcr(to_ycbcr(rgb, "bt601", "full"), subsampling, quantiser)


def jpeg_of_ycbcr(ycbcr, subsampling="422", quantiser=2):
    """With the standard Huffman tables."""
    options = {"qmin": str(quantiser), "qmax": str(quantiser), "huffman": "default"}
    encoder = _encoder("mjpeg", f"yuvj{subsampling}p", ycbcr.shape[1], ycbcr.shape[0], options)
    return bytes(encoder.encode(_frame_of(ycbcr, encoder.pix_fmt))[0])


def video_of(
    images, fourcc="H264", keyframe_interval=10, matrix="bt601", colour_range="limited", references=1, quantiser=10
):
    """One access unit for each RGB image, with no B-frames, as webcams encode."""
    settings = f"keyint={keyframe_interval}:min-keyint={keyframe_interval}:scenecut=0:ref={references}:qp={quantiser}"
    name = {"H264": "x264", "HEVC": "x265"}[fourcc]
    settings += ":log-level=none:open-gop=0:pools=none" * (fourcc == "HEVC")
    options = {"preset": "ultrafast", "tune": "zerolatency", f"{name}-params": settings}
    encoder, units = None, []
    for number, rgb in enumerate(images):
        if encoder is None:
            encoder = _encoder(f"lib{name}", "yuv420p", rgb.shape[1], rgb.shape[0], options)
            encoder.colorspace = {"bt601": 6, "bt709": 1}[matrix]
            encoder.color_range = {"limited": 1, "full": 2}[colour_range]
        frame = _frame_of(to_ycbcr(rgb, matrix, colour_range), "yuv420p")
        frame.pts = number
        [packet] = encoder.encode(frame)
        units.append(bytes(packet))
    return units


def without_parameter_sets(unit):
    """Of H.264."""
    return b"".join(b"\0\0\1" + nal for nal in re.split(b"\0\0\1", unit)[1:] if nal[0] & 0x1F not in (7, 8))


@cache
def _noise(width, height):
    return numpy.random.default_rng(0).integers(40, 216, (height // 4, width // 4)).repeat(4, 0).repeat(4, 1)


def _numbered_grey(number, width, height):
    image = numpy.roll(_noise(width, height), 2 * number, 1)
    image[:16] = numpy.repeat([235 if number >> bit & 1 else 20 for bit in range(8)], width // 8)
    return image


def numbered(number, width=320, height=240):
    """Noise that slides, so that a frame is right only if all before it were, under a band that tells its number."""
    return numpy.dstack([_numbered_grey(number, width, height)] * 3)


def number_in(grey):
    """The number of a `numbered` picture, which has to be whole."""
    height, width = grey.shape
    number = sum(int(grey[8, (2 * bit + 1) * width // 16] > 128) << bit for bit in range(8))
    assert numpy.abs(grey - _numbered_grey(number, width, height)).max() < 24, f"picture {number} is corrupt"
    return number


def transcode(transcoder, planes, sequence=None):
    transcoder.decode(planes, sequence)
    return transcoder.render()
