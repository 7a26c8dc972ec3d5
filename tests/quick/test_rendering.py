"""The pixels that conversion makes, against arithmetic in floating point."""

import ctypes
import itertools
import mmap
from contextlib import nullcontext
from dataclasses import replace

import av
import numpy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import footage
from tests.support.footage import as_bytes, jpeg_of_ycbcr, layout_of, pack, to_rgb, to_ycbcr, unpack
from tests.support.libraries import ffmpeg_alone
from v4l2d.video import convertible
from v4l2d.video.convert import ffmpeg, yuv
from v4l2d.video.convert.decoders import decoder_for
from v4l2d.video.convert.renderer import Renderer
from v4l2d.video.convert.transcoder import Transcoder
from v4l2d.video.layout import SLACK
from v4l2d.video.output import Output, centre_crop

COLOURS = list(itertools.product(("bt601", "bt709"), ("limited", "full")))
SOURCES = ("YUYV", "YVYU", "UYVY", "NV12", "NV21", "NV16", "NV24", "YU12", "YV12", "422P", "YM24")
SOURCES += ("RGB3", "BGR3", "XR24", "MJPG")
PATCH = 96


def guarded(size, at_end=0):
    """Memory whose last `at_end` bytes are followed by a page that ends the process if it is touched."""
    size = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = mmap.mmap(-1, size + mmap.PAGESIZE)
    end = ctypes.addressof(ctypes.c_char.from_buffer(memory)) + size
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(end), mmap.PAGESIZE, 0) == 0
    return memory, size - at_end


def stream_frame(layout, data, output):
    """One frame by a stream's path, from and into memory that has no more to spare than a buffer is sure to."""
    renderer = Renderer(output)
    target, _ = guarded(renderer.layout.buffer_size)
    decoder = decoder_for(layout, [output])
    if layout.is_jpeg:
        placement = renderer.render(decoder.decode([data]), target)
    else:
        size = layout.image.planes[0].size
        memory, start = guarded(size + SLACK, size + SLACK)
        placement = layout.fill(memory, memoryview(data))
        memory.move(start, 0, size)
        moved = [plane._replace(offset=plane.offset + start) for plane in placement.planes]
        placement = decoder.render(memory, placement.of(moved), renderer, target)
    return unpack(output.fourcc, b"".join(renderer.layout.without_padding(target, placement)), *size_of(output))


def snapshot(layout, data, output):
    memory = mmap.mmap(-1, layout.buffer_size)
    planes = layout.without_padding(memory, layout.fill(memory, memoryview(data)))
    return unpack(output.fourcc, footage.transcode(Transcoder(layout, output), planes), *size_of(output))


def size_of(output):
    return output.width, output.height


def source_of(fourcc, rgb, matrix="bt601", colour_range="limited", padding=0, cell=(1, 1)):
    """The layout, the frame, and the colours that it really holds after rounding.

    In the frame, each pixel of `rgb` fills a `cell` of so many rows and columns. That spares most of the arithmetic.
    """

    def enlarged(image):
        return image.repeat(cell[1], 1).repeat(cell[0], 0)

    height, width = rgb.shape[0] * cell[0], rgb.shape[1] * cell[1]
    if fourcc == "MJPG":
        ycbcr = as_bytes(to_ycbcr(rgb, "bt601", "full"))
        return layout_of(fourcc, width, height), jpeg_of_ycbcr(enlarged(ycbcr)), to_rgb(ycbcr, "bt601", "full")
    if not convertible.is_yuv(fourcc):
        return layout_of(fourcc, width, height, padding=padding), pack(fourcc, enlarged(as_bytes(rgb))), rgb
    ycbcr = as_bytes(to_ycbcr(rgb, matrix, colour_range))
    layout = layout_of(fourcc, width, height, matrix, colour_range, padding)
    return layout, pack(fourcc, enlarged(ycbcr)), to_rgb(ycbcr, matrix, colour_range)


def expected(rgb, output, source_matrix="bt601"):
    if output.fourcc in ("GREY", "Y16"):
        return to_ycbcr(rgb, source_matrix, "full")[..., :1] * (257 if output.fourcc == "Y16" else 1)
    return to_ycbcr(rgb, output.encoding, output.range) if output.fourcc != "PNG" and output.encoding else rgb


def chart():
    """The corners of the colour cube, greys, and random colours."""
    corners, greys = list(itertools.product((0, 255), repeat=3)), [(level,) * 3 for level in range(15, 255, 30)]
    colours = numpy.array([*corners, *greys, *numpy.random.default_rng(1).integers(0, 256, (80, 3))])
    return colours.reshape(8, 12, 3)


def centres(image):
    step = image.shape[0] // 8
    return image[step // 2 :: step, step // 2 :: step]


@pytest.mark.parametrize("fourcc", SOURCES)
def test_colours_stay_within_three_levels(fourcc):
    for matrix, colour_range in COLOURS if convertible.is_yuv(fourcc) else COLOURS[:1]:
        layout, data, truth = source_of(fourcc, chart(), matrix, colour_range, cell=(PATCH, PATCH))
        for name, divisor in itertools.product(convertible.OUTPUTS, (1, 2)):
            plain = Output.converted(name, 12 * PATCH // divisor, 8 * PATCH // divisor)
            variants = [replace(plain, encoding=m, range=r) for m, r in COLOURS] if name == "NV12" else [plain]
            for output in variants:
                error = centres(stream_frame(layout, data, output)) - expected(truth, output, matrix).round()
                levels = numpy.abs(error).max() / (257 if name == "Y16" else 1)
                assert levels <= 3, (matrix, colour_range, output)


@pytest.mark.parametrize("fourcc", ["YUYV", "NV12", "BGR3"])
def test_colours_hold_on_a_cpu_with_no_vector_code(fourcc):
    force_cpu_flags = ctypes.CDLL(av.video.reformatter.__file__).av_force_cpu_flags
    force_cpu_flags(0)
    yuv.library().MaskCpuFlags(1)
    try:
        test_colours_stay_within_three_levels(fourcc)
        with ffmpeg_alone():
            test_colours_stay_within_three_levels(fourcc)
    finally:
        force_cpu_flags(-1)
        yuv.library().MaskCpuFlags(-1)


@pytest.mark.parametrize("fourcc", ["YUYV", "UYVY", "NV12", "YU12", "MJPG"])
def test_ffmpeg_alone_gives_the_same_colours(fourcc):
    with ffmpeg_alone():
        test_colours_stay_within_three_levels(fourcc)


@pytest.mark.parametrize("libraries", [nullcontext, ffmpeg_alone])
@pytest.mark.parametrize("name", ["BGR3", "NV12"])
def test_a_reduced_jpeg_keeps_its_colours(libraries, name):
    layout, data, truth = source_of("MJPG", chart(), cell=(PATCH, PATCH))
    for divisor in (4, 8):
        output = Output.converted(name, 12 * PATCH // divisor, 8 * PATCH // divisor)
        with libraries():
            assert numpy.abs(centres(stream_frame(layout, data, output)) - expected(truth, output)).max() <= 3


@pytest.mark.parametrize("libraries", [nullcontext, ffmpeg_alone])
@pytest.mark.parametrize(("source", "result"), [("full", "limited"), ("limited", "full")])
def test_every_level_changes_its_range_to_within_one(source, result, libraries):
    levels = numpy.arange(256).repeat(2).reshape(1, -1, 1).repeat(2, 0).repeat(3, 2)
    output = replace(Output.converted("NV12", 512, 2), range=result)
    with libraries():
        image = stream_frame(layout_of("422P", 512, 2, "bt601", source), pack("422P", levels), output)
    gains, floors = numpy.array([219, 224, 224]) / 255, numpy.array([16, 128 - 128 * 224 / 255, 128 - 128 * 224 / 255])
    exact = levels * gains + floors if result == "limited" else ((levels - floors) / gains).clip(0, 255)
    assert numpy.abs(image - exact).max() < 1


@pytest.mark.parametrize("fourcc", ["YUYV", "UYVY", "NV12", "YU12", "BGR3", "XR24", "GREY"])
@pytest.mark.parametrize("flip", ["horizontal", "vertical", "both"])
@pytest.mark.parametrize("size", [(2, 2), (70, 6), (1000, 550)], ids=str)
def test_a_flip_moves_every_sample_and_changes_none(fourcc, flip, size):
    layout = layout_of(fourcc, *size)
    data = numpy.random.default_rng(6).bytes(layout.frame_size)
    for libraries in (nullcontext, ffmpeg_alone):
        with libraries():
            image = stream_frame(layout, data, Output.converted(fourcc, *size, flip))
        assert (image == turned(unpack(fourcc, data, *size), flip, 0)).all()


@pytest.mark.parametrize("fourcc", ["YUYV", "NV12", "MJPG"])
@pytest.mark.parametrize("name", ["BGR3", "AB24", "YUYV", "NV12", "YU12", "GREY"])
def test_a_detailed_picture_is_the_same_with_and_without_the_libraries(fourcc, name):
    """It is large enough for two strips."""
    detail = numpy.random.default_rng(7).normal(0, 20, (550, 1008, 1))
    layout, data, _ = source_of(fourcc, (gradient(pixel_centres(1008), pixel_centres(550)) + detail).clip(0, 255))
    output = Output.converted(name, 1008, 550, "both")
    with ffmpeg_alone():
        plain = stream_frame(layout, data, output)
    difference = numpy.abs(stream_frame(layout, data, output) - plain)
    assert difference.max() <= 5 and difference.mean() < 2


@pytest.mark.parametrize("fourcc", ["RGB3", "XR24", "GREY"])
def test_limited_range_rgb_and_grey_are_expanded(fourcc):
    ramp = numpy.arange(256).reshape(1, -1, 1).repeat(8, 0).repeat(3, 2)
    layout = layout_of(fourcc, 256, 8, colour_range="limited")
    image = stream_frame(layout, pack(fourcc, ramp), Output.converted("BGR3", 256, 8))
    assert numpy.abs(image - ((ramp - 16) * 255 / 219).clip(0, 255)).max() <= 1


@pytest.mark.parametrize("fourcc", ["YUYV", "NV12", "RGB3", "MJPG"])
@pytest.mark.parametrize("size", [(640, 360), (426, 240), (320, 180), (256, 144), (160, 90)], ids=str)
def test_scaling_down_leaves_no_aliasing(fourcc, size):
    """Stripes that are too fine for the output have to turn flat. Picking pixels would keep all of their contrast."""
    rows, columns = numpy.ogrid[:720, :1280]
    for period in (2, 2.1, 1280 / size[0] * 1.05):
        for position, cell in ((rows, (1, 1280)), (columns, (720, 1))):
            stripes = (128 + 100 * numpy.cos(2 * numpy.pi * position / period))[..., None].repeat(3, 2)
            layout, data, _ = source_of(fourcc, stripes, cell=cell)
            image = stream_frame(layout, data, Output.converted("BGR3", *size))
            # The side lobes of a triangle filter, and of the plain mean that a reduced JPEG starts from.
            contrast = image[4:-4, 4:-4].std() / stripes.std()
            assert contrast <= (0.25 if fourcc == "MJPG" and period > 4 else 0.12), period


def turned(image, flip, rotate):
    image = image[:, ::-1] if flip in ("horizontal", "both") else image
    return numpy.rot90(image[::-1] if flip in ("vertical", "both") else image, -rotate // 90)


def gradient(across, down):
    """Smooth, so that any filter gives the same, and different at every edge."""
    x, y = numpy.meshgrid(across, down)
    return numpy.dstack([60 + 130 * x, 60 + 130 * y, 190 - 60 * x - 60 * y])


def pixel_centres(count):
    return (numpy.arange(count) + 0.5) / count


SIDES = st.integers(24, 200) | st.sampled_from([32, 64, 96, 128, 160])


@settings(max_examples=600)
@given(
    st.sampled_from(SOURCES),
    st.sampled_from([*convertible.OUTPUTS, convertible.PNG]),
    st.tuples(SIDES, SIDES),
    st.none() | st.tuples(SIDES, SIDES),
    st.sampled_from(["", "", "horizontal", "vertical", "both"]),
    st.sampled_from([0, 0, 90, 180, 270]),
    st.tuples(*[st.sampled_from([0, 0, 4, 32])] * 2),
    st.sampled_from(COLOURS),
    st.sampled_from([nullcontext, nullcontext, ffmpeg_alone]),
)
def test_every_pixel_lands_in_its_place(fourcc, name, size, to_size, flip, rotate, paddings, colours, libraries):
    width, height = (side * 2 for side in size)
    to_width, to_height = to_size or (width, height)
    if convertible.is_yuv(name):
        to_width, to_height = to_width & ~1, to_height & ~1
    output = Output.converted(name, to_width, to_height, flip, rotate)
    layout, data, _ = source_of(fourcc, gradient(pixel_centres(width), pixel_centres(height)), *colours, paddings[0])
    left, top, kept_width, kept_height = centre_crop(width, height, *output.upright_size)
    across, down = map(pixel_centres, output.upright_size)
    truth = turned(gradient((left + across * kept_width) / width, (top + down * kept_height) / height), flip, rotate)
    truth = expected(truth, output, colours[0] if convertible.is_yuv(fourcc) else "bt601")
    with libraries():
        images = [snapshot(layout, data, output)]
        if name != convertible.PNG:
            images.append(stream_frame(layout, data, replace(output, padding=0 if name == "MJPG" else paddings[1])))
    for image in images:
        assert numpy.abs(image - truth).max() / (257 if name == "Y16" else 1) <= 14


@pytest.mark.parametrize("fourcc", list(convertible.FFMPEG_NAMES))
def test_every_raw_format_gives_every_output_at_awkward_sizes(fourcc):
    for size, to_size in (((34, 18), (34, 18)), ((33, 17), (2, 2)), ((4, 4), (66, 30)), ((640, 480), (2, 480))):
        layout = layout_of(fourcc, *size)
        for name in convertible.OUTPUTS:
            black, bright = (
                stream_frame(layout, bytes([level]) * layout.frame_size, Output.converted(name, *to_size))
                for level in (0, 0x83 if fourcc not in ("Y10", "Y12", "Y14") else 3)
            )
            assert (black != bright).any(axis=2).all(), (size, name)


# More than 8 bits.


def deep_frame(fourcc, values):
    if fourcc != "Y10P":
        return values.astype(">u2" if fourcc == "Y16-BE" else "<u2").tobytes()
    groups = values.reshape(-1, 4)
    return numpy.column_stack([groups >> 2, ((groups & 3) << [0, 2, 4, 6]).sum(1)]).astype("u1").tobytes()


def random_values(fourcc, width, height):
    bits = {"Y10": 10, "Y10P": 10, "Y12": 12, "Y14": 14}.get(fourcc, 16)
    values = numpy.random.default_rng(2).integers(0, 1 << bits, (height, width))
    values[0, :2] = 0, (1 << bits) - 1
    return values


@pytest.mark.parametrize("fourcc", sorted(convertible.DEEP))
@pytest.mark.parametrize(("convert", "name"), [(stream_frame, "Y16"), (snapshot, "Y16"), (snapshot, "PNG")])
def test_deep_values_are_kept_and_never_blended(fourcc, convert, name):
    values = random_values(fourcc, 96, 60)
    layout, data = layout_of(fourcc, 96, 60), deep_frame(fourcc, values)
    assert (convert(layout, data, Output.converted(name, 96, 60))[..., 0] == values).all()
    image = convert(layout, data, Output.converted(name, 60, 96, "horizontal", 90))[..., 0]
    assert (image == turned(values, "horizontal", 90)).all()
    assert (convert(layout, data, Output.converted(name, 32, 20))[..., 0] == values[1::3, 1::3]).all()
    assert (convert(layout, data, Output.converted(name, 192, 120))[..., 0] == values.repeat(2, 0).repeat(2, 1)).all()


@pytest.mark.parametrize(("fourcc", "bits"), [("Y10", 10), ("Y10P", 10), ("Y12", 12), ("Y14", 14), ("Y16", 16)])
def test_a_deep_picture_that_uses_its_range_keeps_its_brightness_in_8_bits(fourcc, bits):
    values = random_values(fourcc, 96, 60)
    image = stream_frame(layout_of(fourcc, 96, 60), deep_frame(fourcc, values), Output.converted("GREY", 96, 60))
    assert numpy.abs(image[..., 0] - values * 255 / ((1 << bits) - 1)).max() <= 2


@pytest.mark.parametrize(
    ("fourcc", "low", "name", "stretch"),
    [
        ("Z16", 400, "GREY", False),
        ("Y16-BE", 29_000, "BGR3", False),
        ("Y16", 29_000, "MJPG", True),
        ("Y12", 90, "MJPG", True),
    ],
)
def test_a_narrow_range_is_stretched_whatever_its_holes_and_outliers(fourcc, low, name, stretch):
    values = numpy.linspace(low, low + 500, 160).round()[None].repeat(120, 0)
    values[64:], values[63, ::2] = 0, 4000 if fourcc == "Y12" else 60_000
    output = Output.converted(name, 160, 120, stretch=stretch)
    image = snapshot(layout_of(fourcc, 160, 120), deep_frame(fourcc, values), output)[..., 0]
    assert numpy.abs(image[:48] - numpy.linspace(0, 255, 160)).max() <= 10 and image[80:].max() <= 1


def test_a_streams_stretch_ignores_small_changes_and_follows_large_ones():
    layout, output = layout_of("Y16", 160, 120), Output.converted("GREY", 160, 120)
    transcoder, ramp = Transcoder(layout, output), numpy.linspace(8000, 9000, 160)[None].repeat(120, 0)

    def middle(values):
        return footage.transcode(transcoder, [memoryview(deep_frame("Y16", values))])[80]

    first = middle(ramp)
    assert abs(first - 128) <= 3 and middle(numpy.where(ramp > 8900, ramp + 40, ramp)) == first
    assert abs(middle(ramp + 5000) - first) <= 1 and abs(middle(ramp * 0 + 8000) - 128) <= 1 and middle(ramp * 0) == 0


def test_y8i_gives_its_left_image():
    left, right = numpy.random.default_rng(3).integers(0, 256, (2, 60, 96), "u1")
    image = stream_frame(
        layout_of("Y8I", 96, 60), numpy.dstack([left, right]).tobytes(), Output.converted("GREY", 96, 60)
    )
    assert (image[..., 0] == left).all()


def test_a_recordings_decoder_reads_y10p():
    values = random_values("Y10P", 96, 60)
    [plane] = ffmpeg.frame_reader("Y10P", 96, 60)(deep_frame("Y10P", values)).planes
    assert (numpy.frombuffer(plane, "<u2").reshape(60, -1)[:, :96] == values).all()
