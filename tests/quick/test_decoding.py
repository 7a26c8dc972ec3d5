"""Compressed frames: what is tolerated, what is dropped, and where decoding may start."""

import av
import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import footage
from tests.support.footage import jpeg_of, layout_of, number_in, numbered, unpack, video_of, without_parameter_sets
from v4l2d.daemon.sources.v4l2.framing import InterFrameFramer
from v4l2d.video import h264
from v4l2d.video.convert import libav
from v4l2d.video.convert.decoders import JpegDecoder
from v4l2d.video.convert.renderer import Renderer
from v4l2d.video.convert.transcoder import Transcoder
from v4l2d.video.output import Output, centre_crop
from v4l2d.video.recipe import jpeg_reduction

GREY = Output.converted("GREY", 320, 240)
JPEG = jpeg_of(numbered(5))
LAYOUT = layout_of("MJPG", 320, 240)
HUFFMAN, QUANTISERS, FRAME, SCAN = b"\xff\xc4", b"\xff\xdb", b"\xff\xc0", b"\xff\xda"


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


@pytest.mark.parametrize("reduction", range(4))
@pytest.mark.parametrize("flaw", TOLERATED)
def test_flaws_that_ffmpeg_tolerates_are_tolerated(flaw, reduction):
    assert av.CodecContext.create("mjpeg", "r").decode(av.Packet(TOLERATED[flaw] + bytes(64)))
    decoder = JpegDecoder(LAYOUT, reduction)
    for _ in range(7):
        assert_is_picture_5(decoder.decode([TOLERATED[flaw]]))


@pytest.mark.parametrize("reduction", range(4))
@pytest.mark.parametrize("flaw", CORRUPT)
def test_a_corrupt_jpeg_costs_only_itself(flaw, reduction):
    decoder = JpegDecoder(LAYOUT, reduction)
    for _ in range(2):
        assert decoder.decode([CORRUPT[flaw]]) is None
        assert_is_picture_5(decoder.decode([without_huffman_tables(JPEG)]))


@given(st.dictionaries(st.integers(2, 700), st.integers(0, 255), min_size=1, max_size=4), st.integers(0, 3))
def test_no_damage_to_a_header_raises_or_outlasts_its_frame(damage, reduction):
    decoder, frame = JpegDecoder(LAYOUT, reduction), bytes(damage.get(at, byte) for at, byte in enumerate(JPEG))
    if picture := decoder.decode([frame]):
        assert Renderer(Output.converted("MJPG", 64, 48)).encode(picture)
    assert_is_picture_5(decoder.decode([JPEG]))


@pytest.mark.parametrize("subsampling", ["420", "422", "444"])
def test_black_beside_white_does_not_overflow_the_fast_idct(subsampling):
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
        return [JpegDecoder(LAYOUT, reduction).decode([JPEG]).shape.width for reduction in range(4)]

    assert decoded_widths() == [320, 160, 80, 40]
    monkeypatch.setattr(libav, "load_turbo", lambda: False)
    assert decoded_widths() == [320, 320, 320, 40]


def test_a_small_picture_stays_as_it_is_while_later_ones_are_decoded():
    decoder = JpegDecoder(LAYOUT, 2)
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
