"""Properties of mode negotiation and of pacing, which do no I/O."""

import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from v4l2d.daemon.negotiation.pacing import Pacer, measured_rate
from v4l2d.daemon.negotiation.pending import PendingStream, Situation
from v4l2d.daemon.negotiation.plan import plan, shortfall
from v4l2d.daemon.negotiation.request import Request
from v4l2d.daemon.sources.source import CameraFormat, Mode, ModeList
from v4l2d.kernel.formats import FormatInfo, FrameSize, Span
from v4l2d.video.output import centre_crop

SIZES = [(320, 240), (640, 360), (640, 480), (800, 600), (1280, 720), (1920, 1080)]
RATES = [5.0, 10.0, 15.0, 30.0, 60.0]
SECOND = 10**9


def camera(**formats):
    listed = (
        FormatInfo(name, "", name == "MJPG", tuple(FrameSize(Span(w, w), Span(h, h), r) for (w, h), r in sizes.items()))
        for name, sizes in formats.items()
    )
    return ModeList(tuple(listed))


sizes = st.dictionaries(st.sampled_from(SIZES), st.lists(st.sampled_from(RATES), min_size=1).map(tuple), min_size=1)
cameras = st.fixed_dictionaries({"YUYV": sizes}, optional={"MJPG": sizes, "NV12": sizes}).map(lambda f: camera(**f))
requests = st.builds(
    lambda size, **options: Request(width=size[0], height=size[1], transport="shared", **options),
    st.sampled_from([(0, 0), *SIZES]),
    fps=st.sampled_from([0, 2, *RATES]),
    format=st.sampled_from(["", "YUYV", "MJPG", "RGB3"]),
)


def join(modes, request, demands=(), mode=None):
    running = CameraFormat.expected(mode) if mode else None
    decision = PendingStream(request, "").decide(Situation(modes, running, frozenset(demands)))
    return decision.plan.mode, decision.expected


def all_modes(modes):
    return [
        Mode(entry.fourcc, size.width.low, size.height.low, rate, entry.compressed)
        for entry in modes.formats
        for size in entry.sizes
        for rate in size.rates
    ]


@given(cameras, st.lists(requests, min_size=1, max_size=4))
def test_a_client_gets_what_it_would_alone_if_any_mode_allows_and_takes_nothing_from_others(modes, asked):
    demands, mode = [], None
    for request in asked:
        _, alone = join(modes, request)
        before = mode
        mode, got = join(modes, request, demands, mode)
        if demands and not request.names_mode:
            assert mode == before and not got.converted
        elif any(not any(shortfall(each, d) for d in (*demands, alone.demand)) for each in all_modes(modes)):
            assert (got.output, got.fps) == (alone.output, alone.fps)
        demands.append(got.demand)
        assert mode in all_modes(modes) and not any(shortfall(mode, demand) for demand in demands)


@given(cameras, st.lists(requests, min_size=1, max_size=4))
def test_the_camera_comes_down_to_the_smallest_size_that_covers_all_and_stays_there(modes, asked):
    demands, mode = [], None
    for request in asked:
        mode, got = join(modes, request, demands, mode)
        demands.append(got.demand)
    staying = demands[: len(demands) // 2 + 1]
    lowest = plan(modes, staying, running=mode).mode
    covering = [each for each in all_modes(modes) if not any(shortfall(each, demand) for demand in staying)]
    assert lowest in covering and lowest.width * lowest.height == min(each.width * each.height for each in covering)
    assert plan(modes, staying, running=lowest).mode == lowest


def test_a_named_format_comes_from_a_conversion_only_if_the_cameras_own_is_too_slow_or_too_small():
    modes = camera(YUYV={(640, 480): (30.0,), (1280, 720): (10.0,)}, MJPG=dict.fromkeys(SIZES, (30.0, 10.0)))
    for options, expected in (
        ({}, Mode("YUYV", 640, 480, 30)),
        ({"width": 1280, "fps": 10}, Mode("YUYV", 1280, 720, 10)),
        ({"width": 1280, "fps": 30}, Mode("MJPG", 1280, 720, 30, True)),
        ({"width": 1920}, Mode("MJPG", 1920, 1080, 30, True)),
        ({"width": 1920, "native": True}, Mode("YUYV", 1280, 720, 10)),
    ):
        mode, got = join(modes, Request("YUYV", **options))
        assert (mode, got.output.fourcc, got.output.width) == (expected, "YUYV", expected.width)


@given(st.floats(5, 120), st.floats(0.05, 0.95), st.integers())
def test_skipping_gives_the_rate_evenly_despite_jitter(camera_fps, share, seed):
    jitter = random.Random(seed)
    pacer, period = Pacer(camera_fps, camera_fps * share), SECOND / camera_fps
    taken = [n for n in range(400) if pacer.periods_served(round((n + jitter.uniform(-0.1, 0.1)) * period))]
    assert len(taken) == pytest.approx(400 * share, abs=1.5)
    assert all(abs(later - earlier - 1 / share) < 1.25 for earlier, later in itertools.pairwise(taken))


def test_a_camera_that_slows_down_loses_its_spare_frames_first():
    pacer = Pacer(30, 15)
    assert all(pacer.periods_served(n * SECOND // 15) for n in range(100))


def test_the_measured_rate_follows_the_frames_and_falls_to_zero_without_them():
    stamps = [n * SECOND // 30 for n in range(60)]
    rates = [measured_rate(stamps, stamps[-1] + silence * SECOND // 10) for silence in (0, 2, 15, 40)]
    assert rates[:2] == pytest.approx([30, 30]) and 0 < rates[2] < 20 and rates[3] == measured_rate([], 0) == 0


@given(*[st.integers(1, 4096)] * 4)
def test_a_centre_crop_keeps_the_aspect_ratio_and_one_whole_side(width, height, to_width, to_height):
    left, top, kept_width, kept_height = centre_crop(width, height, to_width, to_height)
    assert (2 * left + kept_width, 2 * top + kept_height) == (width, height) and not (left and top)
    assert kept_width > 0 < kept_height and left % 2 == top % 2 == 0
    assert kept_width - kept_height * to_width / to_height < 4.01 > kept_height - kept_width * to_height / to_width
