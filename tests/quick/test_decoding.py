"""Compressed frames: what is tolerated, what is dropped, and where decoding may start."""

import mmap
import struct
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import av
import numpy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import footage
from tests.support.footage import jpeg_of, layout_of, number_in, numbered, unpack, video_of, without_parameter_sets
from tests.support.libraries import ffmpeg_alone
from v4l2d.daemon.sources.v4l2.framing import InterFrameFramer
from v4l2d.video import h264
from v4l2d.video.convert import decoders, optional, turbo
from v4l2d.video.convert.decoders import JpegDecoder
from v4l2d.video.convert.renderer import Renderer
from v4l2d.video.convert.transcoder import Transcoder
from v4l2d.video.output import Output, centre_crop
from v4l2d.video.recipe import JpegDecoding, jpeg_decoding, jpeg_reduction
from v4l2d.video.view import View

GREY = Output.converted("GREY", 320, 240)
JPEG = jpeg_of(numbered(5))
LAYOUT = layout_of("MJPG", 320, 240)
DECODINGS = [*map(JpegDecoding, range(4)), JpegDecoding(0, "bgr24"), JpegDecoding(1, "rgba"), JpegDecoding(2, "gray")]
HUFFMAN, QUANTISERS, FRAME, SCAN = b"\xff\xc4", b"\xff\xdb", b"\xff\xc0", b"\xff\xda"


@pytest.fixture(params=[nullcontext, ffmpeg_alone])
def libraries(request):
    with request.param():
        yield


def changed(jpeg, marker, offset, new):
    at = jpeg.index(marker) + offset
    return jpeg[:at] + new + jpeg[at + len(new) :]


def without_huffman_tables(jpeg):
    at = jpeg.index(HUFFMAN)
    return jpeg[:at] + jpeg[at + 2 + int.from_bytes(jpeg[at + 2 : at + 4]) :]


def pixels_of(picture):
    return unpack("PNG", Renderer(Output.converted("PNG", *picture.shape.size)).encode(picture), 0, 0)[..., 0]


def assert_is_picture_5(picture):
    image = pixels_of(picture)
    factor = 320 // image.shape[1]
    assert numpy.abs(image - numbered(5)[..., 0].reshape(240 // factor, factor, -1, factor).mean((1, 3))).max() < 20


TOLERATED = {
    "no Huffman tables": without_huffman_tables(JPEG),
    "a zero quantiser": changed(JPEG, QUANTISERS, 5 + 63, b"\0"),
    "bytes between segments": JPEG.replace(QUANTISERS, b"\0\x12\x34" + QUANTISERS, 1),
    "both": changed(JPEG, QUANTISERS, 5 + 63, b"\0").replace(QUANTISERS, b"\x12\xff\0\xff" + QUANTISERS, 1),
    "bytes before the end marker": JPEG[:-2] + b"\0\x55" * 20 + JPEG[-2:],
    "no end marker": JPEG[:-2],
    "a broken APP segment": JPEG[:2] + b"\xff\xe1\0\x0aExif\0\0XX" + JPEG[2:],
}
CORRUPT = {
    "cut": JPEG[: len(JPEG) // 2] + JPEG[-2:],
    "cut in the header": JPEG[: JPEG.index(QUANTISERS) + 30],
    "no scan": JPEG[: JPEG.index(SCAN)] + JPEG[-2:],
    "no JPEG": b"\xff\xd8" + bytes(range(256)) + b"\xff\xd9",
    "a wrong Huffman table": changed(JPEG, HUFFMAN, 5 + 16, bytes([17] * 12)),
    "oversized": changed(JPEG, FRAME, 5, b"\x3e\x80\x3e\x80"),
    "no size": changed(JPEG, FRAME, 5, bytes(4)),
}


@pytest.mark.parametrize("decoding", DECODINGS, ids=lambda each: f"{each.reduction}{each.packed}")
@pytest.mark.parametrize("flaw", TOLERATED)
def test_flaws_that_ffmpeg_tolerates_are_tolerated(flaw, decoding, libraries):
    assert av.CodecContext.create("mjpeg", "r").decode(av.Packet(TOLERATED[flaw] + bytes(64)))
    decoder = JpegDecoder(LAYOUT, decoding)
    for _ in range(2):
        assert_is_picture_5(decoder.decode([TOLERATED[flaw]]))


@pytest.mark.parametrize("decoding", DECODINGS, ids=lambda each: f"{each.reduction}{each.packed}")
@pytest.mark.parametrize("flaw", CORRUPT)
def test_a_corrupt_jpeg_costs_only_itself(flaw, decoding, libraries):
    decoder = JpegDecoder(LAYOUT, decoding)
    for _ in range(2):
        assert decoder.decode([CORRUPT[flaw]]) is None
        assert_is_picture_5(decoder.decode([without_huffman_tables(JPEG)]))


@given(st.dictionaries(st.integers(2, 700), st.integers(0, 255), min_size=1, max_size=4), st.sampled_from(DECODINGS))
def test_no_damage_to_a_header_raises_or_outlasts_its_frame(damage, decoding):
    decoder, frame = (
        JpegDecoder(LAYOUT, decoding),
        bytes(damage.get(at, byte) for at, byte in enumerate(JPEG)),
    )
    if picture := decoder.decode([frame]):
        assert Renderer(Output.converted("MJPG", 64, 48)).encode(picture)
    assert_is_picture_5(decoder.decode([JPEG]))


def grey_jpeg(kind, bits, size, samplings):
    """With any header. Both Huffman tables have the one code 0, so a block of mid-grey is two zero bits."""

    def segment(marker, body):
        return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body

    widest, tallest = map(max, zip(*samplings, strict=True)) if samplings[1:] else (1, 1)
    blocks = sum(across * down for across, down in samplings) if samplings[1:] else 1
    blocks *= -(-size[0] // (8 * widest)) * -(-size[1] // (8 * tallest))
    frame = b"".join(bytes([number + 1, across << 4 | down, 0]) for number, (across, down) in enumerate(samplings))
    scan = b"".join(bytes([number + 1, 0]) for number in range(len(samplings)))
    bands, bits_a_block = {0xC2: ((0, 0, 0), 1), 0xC3: ((1, 0, 0), 64)}.get(kind, ((0, 63, 0), 2))
    segments = (
        segment(0xDB, b"\0" + b"\1" * 64),
        segment(kind, struct.pack(">BHHB", bits, *size[::-1], len(samplings)) + frame),
        *(segment(0xC4, bytes([table, 1, *[0] * 16])) for table in (0, 0x10)),
        segment(0xDA, bytes([len(samplings), *scan, *bands])),
    )
    return b"\xff\xd8" + b"".join(segments) + bytes(-(-blocks * bits_a_block // 8)) + b"\xff\xd9"


SAMPLING = st.tuples(*[st.sampled_from([1, 1, 2, 2, 3, 4])] * 2)
SAMPLINGS = st.builds(lambda luma, chroma: [luma, chroma, chroma], SAMPLING, st.just((1, 1)) | SAMPLING)
SIZES = st.tuples(*[st.integers(1, 70) | st.sampled_from([32, 64, 256])] * 2)


@settings(max_examples=400)
@given(
    st.sampled_from([(0xC0, 8)] * 4 + [(0xC1, 12), (0xC2, 8), (0xC3, 8), (0xC9, 8)]),
    SIZES,
    st.none() | SIZES,
    SAMPLINGS | st.lists(SAMPLING, min_size=1, max_size=4),
    st.sampled_from(DECODINGS),
)
def test_no_kind_of_jpeg_is_written_past_its_picture(kind, mode, size, samplings, decoding):
    spare, mappings, allocate = 1 << 16, [], mmap.mmap

    def with_spare(descriptor, length, flags):
        mappings.append(allocate(descriptor, length + spare, flags))
        return mappings[-1]

    with patch.object(mmap, "mmap", with_spare):
        picture = turbo.TurboDecoder(*mode, decoding).decode(grey_jpeg(*kind, size or mode, samplings))
    assert all(memory[-spare:] == bytes(spare) for memory in mappings)
    if kind == (0xC0, 8) and not size and samplings[1:] == [(1, 1)] * 2 and samplings[0] in ((1, 1), (2, 1), (2, 2)):
        assert picture
    if picture and kind[0] != 0xC9:  # To an arithmetic decoder, the zeros mean something else.
        assert picture.shape.size == tuple(-(-side >> decoding.reduction) for side in mode)
        assert numpy.abs(pixels_of(picture) - 128).max() <= 2


def test_a_harmless_flaw_leaves_the_next_frames_to_ffmpeg_and_a_corrupt_frame_does_not(monkeypatch):
    monkeypatch.setattr(decoders, "_RETRY_INTERVAL", 2)
    decoder = JpegDecoder(LAYOUT, JpegDecoding(1))
    frames = [JPEG, CORRUPT["cut"], JPEG, TOLERATED["bytes before the end marker"], JPEG, JPEG, JPEG]
    widths = [(picture := decoder.decode([frame])) and picture.shape.width for frame in frames]
    assert widths == [160, None, 160, 320, 320, 320, 160]


def test_a_jpeg_has_full_range_whatever_its_comment_says(libraries):
    assert JpegDecoder(LAYOUT).decode([JPEG[:2] + b"\xff\xfe\0\x0cCS=ITU601\0" + JPEG[2:]]).shape.range == "full"


def test_a_library_that_is_missing_or_too_old_is_left_out():
    assert optional.load("libyuv", ["CopyPlane"])
    assert optional.load("libyuv", ["CopyPlane", "NoSuchFunction"]) is optional.load("libv4l2d-none", []) is None


BGR = Output.converted("BGR3", 320, 240)


@pytest.mark.parametrize(
    ("outputs", "decoding"),
    [
        ([BGR, replace(BGR, flip="both")], (0, "bgr24")),
        ([Output.converted("AB24", 160, 120)], (1, "rgba")),
        ([Output.converted("GREY", 100, 100)], (0, "gray")),
        ([Output.converted("NV12", 160, 120)], (1, "")),
        ([BGR, GREY], (0, "")),
        ([BGR, Output.converted("BGR3", 160, 120)], (0, "")),
        ([replace(BGR, view=View(zoom=2))], (0, "")),
        ([replace(BGR, rotate=90)], (0, "")),
    ],
)
def test_a_jpeg_is_decoded_to_rgb_only_if_that_is_all_there_is_to_do(outputs, decoding):
    assert jpeg_decoding(LAYOUT.image, outputs) == decoding


@pytest.mark.parametrize("subsampling", ["420", "422", "444"])
def test_black_beside_white_does_not_overflow_the_fast_idct(subsampling, libraries):
    noise = numpy.random.default_rng(4).integers(0, 2, (240, 320, 1)).repeat(3, 2) * 255
    noise[:64] = numpy.kron([[0, 255] * 20] * 8, numpy.ones((8, 8)))[..., None]
    jpeg = jpeg_of(noise, subsampling)
    [exact] = av.CodecContext.create("mjpeg", "r").decode(av.Packet(jpeg + bytes(64)))
    image = unpack(
        "GREY", footage.transcode(Transcoder(layout_of("MJPG", 320, 240), GREY), [memoryview(jpeg)]), 320, 240
    )
    assert numpy.abs(image[..., 0] - exact.to_ndarray(format="gray")).max() <= 1


def test_small_outputs_are_decoded_small(monkeypatch):
    def decoded_widths():
        return [JpegDecoder(LAYOUT, JpegDecoding(reduction)).decode([JPEG]).shape.width for reduction in range(4)]

    assert decoded_widths() == [320, 160, 80, 40]
    monkeypatch.setattr(turbo, "library", lambda: None)
    assert decoded_widths() == [320, 320, 320, 40]


def test_a_small_picture_stays_as_it_is_while_later_ones_are_decoded():
    decoder = JpegDecoder(LAYOUT, JpegDecoding(2))
    first = decoder.decode([JPEG]).cropped(0, 0, 80, 58)
    before = pixels_of(first)
    assert decoder.decode([jpeg_of(numbered(99))]) and (pixels_of(first) == before).all()


@given(st.lists(st.tuples(st.integers(2, 900), st.integers(2, 900), st.sampled_from([0, 90])), min_size=1, max_size=3))
def test_no_output_is_enlarged_from_a_reduced_picture(sizes):
    outputs = [Output.converted("BGR3", width, height, rotate=rotate) for width, height, rotate in sizes]
    if reduction := jpeg_reduction(layout_of("MJPG", 1920, 1080).image, outputs):
        for width, height in (output.upright_size for output in outputs):
            *_, kept_width, kept_height = centre_crop(1920 >> reduction, 1080 >> reduction, width, height)
            assert kept_width >= width and kept_height >= height


# H.264 and HEVC.


@pytest.fixture(scope="module")
def clips():
    return {fourcc: video_of(map(numbered, range(30)), fourcc) for fourcc in h264.FORMATS}


def play(fourcc, frames):
    """The number in each picture that comes of (sequence, frame) pairs, or None."""
    transcoder, framer = Transcoder(layout_of(fourcc, 320, 240), GREY), InterFrameFramer(fourcc)

    def framed(frame):
        framer.trim(frame, 0, len(frame))
        return memoryview(framer.mended or frame)

    results = (footage.transcode(transcoder, [framed(frame)], sequence) for sequence, frame in frames)
    return [result and number_in(unpack("GREY", result, 320, 240)[..., 0]) for result in results]


@pytest.mark.parametrize("fourcc", h264.FORMATS)
def test_keyframes_are_those_of_the_encoder(clips, fourcc):
    assert [number for number, unit in enumerate(clips[fourcc]) if h264.is_keyframe(unit, fourcc)] == [0, 10, 20]
    assert len(h264.parameter_sets(memoryview(clips[fourcc][0]), fourcc)) == {"H264": 2, "HEVC": 3}[fourcc]


@given(st.lists(st.tuples(st.integers(2, 5), st.lists(st.integers(2, 255), min_size=1).map(bytes))))
def test_nal_units_come_apart_at_start_codes_of_any_length(units):
    data = b"".join(bytes(zeros) + b"\1" + unit for zeros, unit in units)
    assert list(h264.nal_units(memoryview(data + b"\0\0\1"))) == [unit for _, unit in units]


def test_parameter_sets_keep_their_order_and_a_bound():
    sets, (sps, new_sps, pps) = h264.ParameterSets(), (b"\x67\1", b"\x67\2", b"\x68\1")
    for unit in (sps, pps, new_sps, sps):
        sets.update(h264.START_CODE + unit)
    assert list(h264.nal_units(sets.prefix)) == [new_sps, sps, pps]
    for number in range(1, 256):
        sets.update(h264.START_CODE + sps + h264.START_CODE + b"\x68" + bytes([number]) * number * 30)
    assert len(sets.prefix) < 300_000 and next(h264.nal_units(sets.prefix)) == sps


@given(st.sampled_from(h264.FORMATS), st.sets(st.integers(0, 29), max_size=4))
def test_each_frame_comes_at_once_unless_one_since_its_keyframe_was_lost(clips, fourcc, lost):
    kept = [number for number in range(30) if number not in lost]
    wanted = [None if lost.intersection(range(number // 10 * 10, number)) else number for number in kept]
    assert play(fourcc, [(number, clips[fourcc][number]) for number in kept]) == wanted


def test_a_cut_frame_gives_nothing_until_the_next_keyframe(clips):
    frames = [unit[: len(unit) // 2] if number in (3, 10) else unit for number, unit in enumerate(clips["H264"])]
    assert play("H264", enumerate(frames)) == [0, 1, 2, *[None] * 17, *range(20, 30)]


def test_parameter_sets_may_come_once_in_a_frame_of_their_own(clips):
    sets = b"".join(h264.START_CODE + unit for unit in h264.parameter_sets(clips["H264"][0]))
    bare = [without_parameter_sets(unit) for unit in clips["H264"]]
    assert play("H264", enumerate(bare)) == [None] * 30
    frames = [(0, sets), (1, bare[0]), (2, sets), (3, bare[1]), (9, bare[9]), (10, bare[10])]
    assert play("H264", frames) == [None, 0, None, 1, None, 10]


def test_a_stream_larger_than_its_mode_gives_nothing():
    assert play("H264", enumerate(video_of([numbered(0, 1280, 720)] * 2))) == [None, None]


@pytest.mark.parametrize("colours", [("bt709", "limited"), ("bt601", "full")], ids="-".join)
def test_the_bitstreams_colours_overrule_the_drivers(colours):
    colour = numpy.array([200, 40, 90])
    [unit] = video_of([numpy.full((240, 320, 3), colour)], matrix=colours[0], colour_range=colours[1])
    transcoder = Transcoder(layout_of("H264", 320, 240), Output.converted("PNG", 320, 240))
    assert numpy.abs(unpack("PNG", footage.transcode(transcoder, [memoryview(unit)]), 0, 0) - colour).max() <= 3
    assert abs(transcoder.render(Output("GREY", 16, 16))[0] - footage.to_ycbcr(colour, colours[0], "full")[0]) <= 2
