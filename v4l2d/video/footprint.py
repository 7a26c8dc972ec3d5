"""The most memory that a conversion works in. Loads no PyAV."""

from v4l2d.kernel.formats import ImageFormat

from . import convertible, h264, pixels
from .layout import PIXELS_AT_ONCE, SLACK
from .output import Output, colour_encoding
from .recipe import STRIP_PIXELS, Action, Libraries, Shape, recipe

BACKLOG = 2  # The frames that may wait for a decoder, and for each output.
JPEG_THREADS = 2
INTER_FRAME_BACKLOG = 16  # Dropping one of these loses all up to the next keyframe.

_FIXED = 4 << 20  # Threads, tables and swscale's rows.
_LARGEST_PARALLEL_AREA = 4096 * 3072  # Larger modes are for stills, which need all of a user's memory.
_REFERENCE_FRAMES = 16  # The most that H.264 and HEVC allow.
_STRIP_BYTES_PER_PIXEL = 12  # The most that lies between libyuv's passes.
_BYTES_PER_PIXEL = {
    "gray": 1.0,
    "yuv420p": 1.5,
    "nv12": 1.5,
    "yuv444p": 3.0,
    "rgb24": 3.0,
    "bgr24": 3.0,
    **dict.fromkeys(("yuv422p", "yuyv422", "uyvy422", "ya8", "gray16le", "gray16be"), 2.0),
}


def working_memory(source: ImageFormat, output: Output, is_snapshot: bool = False) -> int:
    """An upper bound in bytes, for one output with a decoder of its own.

    A stream's frame buffers are not included, nor are the libraries. A snapshot's picture is.
    """
    return _FIXED + decoding_memory(source, is_snapshot) + rendering_memory(source, output, is_snapshot)


def decodable_area(source: ImageFormat) -> int:
    """The most pixels that a decoder takes. Some webcams send their 1080p JPEGs in smaller modes too."""
    area = (source.width + 64) * (source.height + 64)
    return max(area, (1920 + 64) * (1080 + 64)) if source.fourcc in pixels.JPEG else area


def decoding_memory(source: ImageFormat, is_snapshot: bool = False) -> int:
    """The part that the outputs of one camera share."""
    area = decodable_area(source)
    in_flight = 1 if is_snapshot else BACKLOG + 2
    if source.fourcc in pixels.JPEG:  # Any frame may be 4:4:4, and hold a byte for each pixel.
        return area * (3 + 1) * (in_flight + 1)
    if source.fourcc in h264.FORMATS:  # 4:2:0, with the motion vectors.
        return area * 2 * (_REFERENCE_FRAMES + 1 + in_flight)
    frame_size = sum(plane.size for plane in source.planes)
    if source.fourcc == "Y10P":
        return area * 8 + frame_size * in_flight
    # A snapshot copies its frame, after the rows' padding was taken out. A stream holds the camera's buffers.
    return frame_size * (2 if is_snapshot else BACKLOG + 1)


def decoding_threads(source: ImageFormat) -> int:
    """The most that decode one camera's frames."""
    is_parallel = source.fourcc in pixels.JPEG and source.width * source.height <= _LARGEST_PARALLEL_AREA
    return JPEG_THREADS if is_parallel else 1


def parallel_decoding_memory(source: ImageFormat) -> int:
    """What the extra threads of a camera's decoder add. Each has its own pictures, with up to 4 bytes a pixel."""
    return (decoding_threads(source) - 1) * decodable_area(source) * 4 * (BACKLOG + 2)


def rendering_memory(source: ImageFormat, output: Output, is_snapshot: bool = False) -> int:
    name = convertible.FFMPEG_NAMES.get(source.fourcc)
    matrix, colour_range = colour_encoding(source)
    # A bitstream chooses its own subsampling and matrix, and two different matrices take the longer way.
    formats = [name] if name else ["yuv420p", "yuv422p", "yuv444p"]
    matrices = ["bt601", "bt709"] if source.fourcc in h264.FORMATS else [matrix]
    return max(
        _rendering(Shape(each, source.width, source.height, matrix, colour_range), output, libraries, is_snapshot)
        for each in formats
        for matrix in matrices
        for libraries in (
            Libraries(turbojpeg, yuv) for turbojpeg in {False, output.fourcc == "MJPG"} for yuv in (False, True)
        )
    )


def _rendering(shape: Shape, output: Output, libraries: Libraries, is_snapshot: bool) -> int:
    total, previous = 0, None
    for action, result, *_ in recipe(shape, output, libraries):
        if action not in (Action.RELABEL, Action.THIN, Action.UPEND):
            total += _size(result)
        if action is Action.REPACK:
            total += min(shape.width * shape.height, STRIP_PIXELS) * _STRIP_BYTES_PER_PIXEL
        shape, previous = result, action
    if output.fourcc == convertible.PNG:  # The encoder's frame, and twice a picture that does not compress.
        return total + 4 * _size(shape)
    if output.fourcc == "MJPG":  # FFmpeg's frames and its copies of a JPEG of noise. A stream has more of each.
        return total + output.width * output.height * (8 if is_snapshot else 12)
    if previous is Action.REPACK or (
        previous is Action.SCALE and not (output.width % PIXELS_AT_ONCE or output.padding)
    ):
        total -= _size(shape)  # The last step writes it into the frame buffer.
    return total + is_snapshot * 2 * _size(shape)


def _size(shape: Shape) -> int:
    return round((shape.width + 3 * SLACK) * (shape.height + 32) * _BYTES_PER_PIXEL.get(shape.format, 4))
