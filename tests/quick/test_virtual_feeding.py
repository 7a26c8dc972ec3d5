"""`v4l2d.VirtualCamera`, and what the clients of a virtual camera see as producers come, change and go."""

import os
import select
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy
import pytest

import v4l2d
from tests.support.frames import BARS, assert_bars, is_rising, take
from tests.support.process import holdings, wake_ups
from tests.support.waiting import until
from v4l2d.bridges.files.offers import offers_for
from v4l2d.bridges.pipewire import service as pipewire_service

SIZE = (128, 96)


@pytest.fixture
def patient(rig):
    """A busy machine must not pass for a stalled producer."""
    rig.tell("set_constants", _STALL=60)
    return rig


@pytest.fixture
def studio(patient):
    return v4l2d.add_virtual("Studio", *SIZE, fps=60)


def flat(value, width=SIZE[0], height=SIZE[1]):
    return numpy.full((height, width, 3), value, numpy.uint8)


def bars(format, width, height, encoding="bt601", colour_range="limited"):
    """By the standards' own formulas, so that the expected colours owe nothing to FFmpeg."""
    rgb = numpy.tile(numpy.repeat(numpy.array(BARS) * 191, width // 8, axis=0), (height, 1, 1))
    if format in ("rgb24", "bgr24", "rgba"):
        return {"rgb24": rgb, "bgr24": rgb[..., ::-1], "rgba": numpy.dstack([rgb, rgb[..., 0]])}[format].astype("u1")
    red, blue = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}[encoding]
    luma = rgb @ (red, 1 - red - blue, blue)
    floor, luma_scale, scale = (0, 1, 1) if colour_range == "full" else (16, 219 / 255, 224 / 255)
    y = floor + luma * luma_scale
    u, v = (128 + (rgb[:, ::2, i] - luma[:, ::2]) / (2 - 2 * k) * scale for i, k in ((2, blue), (0, red)))
    planes = {
        "yuyv": [numpy.dstack([y[:, ::2], u, y[:, 1::2], v])],
        "nv12": [y, numpy.dstack([u[::2], v[::2]])],
        "yuv420p": [y, u[::2], v[::2]],
        "YV12": [y, v[::2], u[::2]],
        "yuv422p": [y, u, v],
    }[format]
    return numpy.concatenate([plane.ravel() for plane in planes]).round().astype("u1")


def shown(camera, frame, stream):
    """The client's copy of the frame. It is sent again while black frames fill the client's queue."""

    def arrived():
        camera.send(frame)
        while got := stream.poll():
            if got.timestamp_ns > began and numpy.ptp(numpy.asarray(got)[:40]) > 128:
                return [numpy.array(got)]
        return None

    began = time.monotonic_ns()
    assert camera.wait_until_wanted(30)
    return until(arrived)[0]


def black_comes(stream):
    until(lambda: not numpy.asarray(stream.read(timeout=30)).any())
    assert not any(take(stream, 5, lambda frame: numpy.asarray(frame).any()))


def test_frames_arrive_as_they_were_sent_and_only_while_someone_watches(patient):
    noise = numpy.random.default_rng(0).integers(0, 256, (3, 1080, 1920, 3), numpy.uint8)
    with v4l2d.VirtualCamera("Filter", 1920, 1080) as camera:
        assert not camera.wanted and not camera.wait_until_wanted(0) and not select.select([camera], [], [], 0)[0]
        camera.send(noise[0])
        with v4l2d.capture("Filter") as stream:
            assert select.select([camera], [], [], 30)[0] and camera.wanted
            assert (stream.format.format, stream.format.converted) == ("RGB3", False)
            for frame in (noise[1], noise[2].tobytes(), noise[1][::-1, :, ::-1]):
                camera.send(frame)
                assert stream.read(timeout=30).data == (frame if isinstance(frame, bytes) else frame.tobytes())
            with camera.canvas() as canvas:
                numpy.asarray(canvas)[:] = noise[0]
            kept = stream.read(timeout=30)
            numpy.asarray(canvas)[:] = 0
            assert kept.data == noise[0].tobytes() and kept.sequence == 3
        until(lambda: not camera.wanted)
        assert not select.select([camera], [], [], 0)[0]
    assert not v4l2d.devices()


def test_a_program_that_dies_of_sigpipe_can_send_too(studio):
    before = signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        with v4l2d.VirtualCamera(studio, *SIZE) as camera, studio.capture() as stream:
            assert_bars(shown(camera, bars("rgb24", *SIZE), stream))
    finally:
        signal.signal(signal.SIGPIPE, before)


def test_producers_come_back_in_any_size_and_format_and_no_client_notices(patient, studio):
    patient.tell("set_constants", _FOLLOW_INTERVAL=0)
    feeds = [
        ("rgb24", 128, 96),
        ("bgr24", 320, 240),
        ("rgba", 64, 48),
        ("yuyv", 128, 96, "bt709", "limited"),
        ("nv12", 128, 96, "bt709", "full"),
        ("nv12", 256, 192, "bt601", "limited"),
        ("yuv420p", 128, 96, "bt601", "full"),
        ("YV12", 128, 96, "bt2020", "limited"),
        ("yuv422p", 640, 480, "bt709", "full"),
    ]
    with studio.capture(format="rgb24", queue=8) as stream, studio.capture(native=True, queue=8) as pinned:
        formats = stream.format, pinned.format
        for format, width, height, *colours in feeds:
            described = dict(zip(("encoding", "range"), colours, strict=False))
            with v4l2d.VirtualCamera("Studio", width, height, format=format, **described) as camera:
                frame = bars(format, width, height, *colours)
                assert_bars(shown(camera, frame, stream), tolerance=5)
                row = shown(camera, frame, pinned)[48]
                assert (
                    numpy.abs(row.ravel().astype(int) - bars("yuyv", *SIZE)[:256]).reshape(8, 32)[:, 12:20].max() <= 4
                )
            black_comes(stream)
        assert (stream.format, pinned.format) == formats and (stream.state, pinned.state) == ("running", "running")


@pytest.mark.parametrize("colours", [("bt601", "full"), ("bt709", "limited"), ("bt709", "full")])
def test_yuv_keeps_its_colours_for_one_client_and_is_converted_by_them_for_another(studio, colours):
    frame = bars("nv12", *SIZE, *colours)
    with (
        v4l2d.VirtualCamera(studio, *SIZE, format="nv12", encoding=colours[0], range=colours[1]) as camera,
        studio.capture() as own,
        studio.capture(format="rgb24") as converted,
    ):
        assert_bars(shown(camera, frame, converted), tolerance=4)
        assert own.read(timeout=30).data == frame.tobytes() and (own.format.encoding, own.format.range) == colours
        camera.close()
        until(lambda: set(own.read(timeout=30).data) == {0 if colours[1] == "full" else 16, 128})


def test_a_client_that_came_first_gets_the_very_first_frame_and_unconverted(patient):
    noise = numpy.random.default_rng(1).integers(0, 256, (96, 128, 3), numpy.uint8)
    with v4l2d.add_virtual("Slow", *SIZE, fps=1).capture(format="rgb24", queue=8) as stream:
        assert not numpy.asarray(stream.read(timeout=30)).any()
        with v4l2d.VirtualCamera("Slow", *SIZE, fps=1) as camera:
            camera.send(noise)
            until(lambda: stream.read(timeout=30).data == noise.tobytes())


def test_other_proportions_get_black_bars_and_lose_nothing(studio):
    with v4l2d.VirtualCamera(studio, *SIZE) as camera, studio.capture(queue=8) as stream:
        camera.set_format(48, 96)
        image = shown(camera, flat(200, 48, 96), stream)
        assert (image[:, 40:88] == 200).all() and not image[:, :40].any() and not image[:, 88:].any()


def test_a_stalled_producer_gives_black_at_the_cameras_rate_and_may_go_on(rig):
    with v4l2d.VirtualCamera("Filter", *SIZE, fps=20) as camera, v4l2d.capture("Filter", queue=8) as stream:
        for _ in range(2):
            assert_bars(shown(camera, bars("rgb24", *SIZE), stream))
            until(lambda: not numpy.asarray(stream.read(timeout=30)).any())
            after = take(stream, 12, lambda frame: (frame.timestamp_ns, numpy.asarray(frame).any()))
            stamps, pictures = zip(*after, strict=True)
            assert not any(pictures) and is_rising(stamps)
            assert numpy.median(numpy.diff(stamps)) == pytest.approx(50e6, rel=0.3)


@pytest.mark.parametrize(("fps", "skips"), [(20, False), (1000, True)])
def test_clients_get_no_more_than_the_cameras_rate(patient, fps, skips):
    slow = v4l2d.add_virtual("Slow", *SIZE, fps=20)
    with v4l2d.VirtualCamera(slow, *SIZE, fps=fps) as camera, slow.capture() as stream:
        camera.wait_until_wanted()
        began, count = time.monotonic(), 0
        for _ in range(15):
            camera.send(flat(1))
            count += bool(stream.poll())
        assert count <= 4 + (time.monotonic() - began) * 20.4 and (skips or count == 15)


@pytest.mark.parametrize("is_remembered", [False, True], ids=["transient", "remembered"])
def test_a_feed_and_its_client_outlast_a_restart_of_the_daemon(rig, is_remembered):
    if is_remembered:
        v4l2d.add_virtual("Filter", *SIZE)
    frame = bars("nv12", *SIZE, "bt709", "full")
    with (
        v4l2d.VirtualCamera("Filter", *SIZE, format="nv12", encoding="bt709", range="full") as camera,
        v4l2d.capture("Filter", reconnect=True) as stream,
    ):
        shown(camera, frame, stream)
        rig.process.kill()
        until(lambda: camera.send(frame) or not camera.wanted)
        with camera.canvas() as canvas:
            assert canvas.shape == (144, 128)
        rig.restart()
        stream.poll(latest=True)
        until(lambda: camera.send(frame) or ((got := stream.poll()) and got.data == frame.tobytes()))
    assert len(v4l2d.devices()) == is_remembered


def test_a_frozen_daemon_costs_a_frame_and_never_shows_what_its_memory_holds_later(patient, monkeypatch):
    abandoned = flat(0)
    with v4l2d.VirtualCamera("Filter", *SIZE) as camera, v4l2d.capture("Filter", queue=8) as stream:
        camera.wait_until_wanted()
        with monkeypatch.context() as patched:
            patched.setattr("v4l2d.client.producer_connection.PATIENCE", 0.1)
            patient.process.send_signal(signal.SIGSTOP)
            until(lambda: camera.send(abandoned) or not camera.wanted)
        abandoned[:] = 77
        patient.process.send_signal(signal.SIGCONT)
        levels = set()

        def next_frame_is_shown():
            camera.send(flat(200))
            while got := stream.poll():
                levels.add(got.data[0])
            return 200 in levels

        until(next_frame_is_shown)
    assert 77 not in levels


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (flat(1, 96, 128), r"shape \(96, 128, 3\), or 36864 bytes, but this one has the shape \(128, 96, 3\)"),
        (flat(1)[..., 0], r"has the shape \(96, 128\)"),
        (flat(1).astype("f4"), "holds float32"),
        (flat(1).astype("i1"), "holds int8"),
        (bytes(10), "has 10 bytes"),
        (None, "NoneType is neither"),
        (flat(1).tolist(), "list is neither"),
    ],
    ids=["turned", "grey", "float", "signed", "short", "none", "list"],
)
def test_a_wrong_frame_is_refused_and_harms_nobody(studio, frame, cause):
    with v4l2d.VirtualCamera(studio, *SIZE) as camera:
        with pytest.raises(v4l2d.InvalidArgument, match=cause):
            camera.send(frame)
        with studio.capture() as stream:
            assert_bars(shown(camera, bars("rgb24", *SIZE), stream))


def test_a_wrong_description_is_refused_and_leaves_no_camera(rig):
    for options, cause in (
        ({"format": "mjpeg"}, "Decode the frames first"),
        ({"format": "nv12", "height": 95}, "pixels come in pairs"),
        ({"width": 128.0}, "width must be a whole number"),
        ({"height": 0}, "height must be a whole number"),
        ({"fps": float("nan")}, "fps must be a number"),
        ({"range": "tv"}, "limited, full"),
        ({"name": 3}, "names no device"),
    ):
        with pytest.raises(v4l2d.InvalidArgument, match=cause):
            v4l2d.VirtualCamera(**{"name": "Filter", "width": 128, "height": 96, **options})
    assert not v4l2d.devices()


def test_a_second_producer_is_busy_until_the_first_has_closed(studio):
    with v4l2d.VirtualCamera("Studio", *SIZE) as first, studio.capture() as stream:
        with pytest.raises(v4l2d.Busy, match="has a producer already"):
            v4l2d.VirtualCamera("Studio", *SIZE)
        with pytest.raises(v4l2d.InvalidArgument, match="Send smaller frames"):
            first.set_format(8192, 8192)
        assert_bars(shown(first, bars("rgb24", *SIZE), stream))
    for _ in range(40):
        v4l2d.VirtualCamera("Studio", *SIZE).close()


@pytest.mark.parametrize("end", ["removed", "closed"])
def test_whoever_waits_hears_of_the_end(studio, end):
    with v4l2d.VirtualCamera("Studio", *SIZE) as camera, ThreadPoolExecutor() as pool:
        waiting = pool.submit(camera.wait_until_wanted)
        v4l2d.remove_virtual("Studio") if end == "removed" else camera.close()
        assert isinstance(waiting.exception(30), v4l2d.Disconnected)
        with pytest.raises(v4l2d.Disconnected, match=end):
            camera.send(flat(0))


def test_an_unwatched_camera_wakes_nothing_and_keeps_nothing(patient, studio):
    pid = patient.process.pid
    with v4l2d.VirtualCamera(studio, *SIZE) as camera:
        own, (descriptors, threads) = holdings(os.getpid()), holdings(pid)
        with studio.capture() as stream:
            shown(camera, bars("rgb24", *SIZE), stream)
        until(lambda: not camera.wanted and holdings(pid) <= (descriptors + 1, threads))

        def sleeps_through_frames():
            before = wake_ups(pid)
            for _ in range(15):
                camera.send(flat(0))
                camera.sleep_until_next_frame()
            return wake_ups(pid) == before

        until(sleeps_through_frames)
    assert holdings(os.getpid()) < own


def test_what_the_bridges_offer_does_not_depend_on_the_producer(studio):
    def offered():
        return pipewire_service._describe(studio).listing, offers_for(studio)

    before = offered()
    for format in ("nv12", "gray", "bgra"):
        with v4l2d.VirtualCamera(studio, 64, 64, format=format):
            assert studio.formats()[0]["format"] != "YUYV" and offered() == before


@pytest.mark.parametrize(
    ("first", "options"),
    [
        ("client", {"format": "rgb24"}),
        ("producer", {}),
        ("producer", {"native": True}),
        ("producer", {"format": "rgb24", "width": 64, "height": 48, "exact": True}),
    ],
    ids=["running", "any format", "native", "scaled"],
)
def test_the_first_frame_after_a_grey_producer_has_its_colours(patient, studio, options, first):
    patient.tell("set_constants", _FOLLOW_INTERVAL=3600)
    with ExitStack() as stack:
        if first == "client":
            stream = stack.enter_context(studio.capture(**options))
        with v4l2d.VirtualCamera(studio, *SIZE, format="gray") as camera:
            if first == "producer":
                stream = stack.enter_context(studio.capture(**options))
            grey = bars("rgb24", *SIZE)[..., 1]
            assert abs(shown(camera, grey, stream)[20, 4].astype(int) - 191).max() <= 1
        black_comes(stream)
        with v4l2d.VirtualCamera(studio, *SIZE) as camera:
            assert_bars(shown(camera, bars("rgb24", *SIZE), stream))


def test_a_grey_client_gets_a_grey_producers_frames_unconverted(studio):
    noise = numpy.random.default_rng(2).integers(0, 256, SIZE[::-1], numpy.uint8)
    with v4l2d.VirtualCamera(studio, *SIZE, format="gray") as camera, studio.capture(format="gray") as stream:
        assert numpy.array_equal(shown(camera, noise, stream), noise) and not stream.format.converted


def test_whatever_numpy_takes_for_an_array_can_be_sent(patient, studio):
    picture = bars("rgb24", *SIZE)
    like_pillows = SimpleNamespace(__array_interface__=picture.__array_interface__ | {"data": picture.tobytes()})
    with v4l2d.VirtualCamera(studio, *SIZE) as camera, studio.capture() as stream:
        with_a_palette = SimpleNamespace(mode="P", convert={"RGB": like_pillows}.get)
        for image in (like_pillows, with_a_palette):
            assert numpy.array_equal(shown(camera, image, stream), picture)
        with v4l2d.VirtualCamera("Relay", *SIZE) as relay, relay.device.capture() as relayed:
            frame = until(lambda: camera.send(picture) or stream.poll(latest=True))
            assert numpy.array_equal(shown(relay, frame, relayed), picture)


@pytest.mark.parametrize("timestamp", [None, 0.0, "", -1, 2**64])
def test_a_wrong_timestamp_is_refused_and_the_feed_goes_on(rig, studio, timestamp):
    with v4l2d.VirtualCamera(studio, *SIZE) as camera, studio.capture() as stream:
        camera.wait_until_wanted()
        with pytest.raises(v4l2d.InvalidArgument, match="timestamp_ns must be"):
            camera.send(flat(1), timestamp)
        assert_bars(shown(camera, bars("rgb24", *SIZE), stream))
    assert rig.log.count("began to feed") == 1


def test_frames_arrive_where_a_sandbox_forbids_vmsplice(studio, monkeypatch):
    monkeypatch.setattr("v4l2d.common.source.pages._libc.vmsplice", lambda *_: -1)
    with v4l2d.VirtualCamera(studio, *SIZE) as camera, studio.capture() as stream:
        assert_bars(shown(camera, bars("rgb24", *SIZE), stream))


def test_closing_leaves_a_camera_of_that_name_which_another_program_has_added(rig, monkeypatch):
    monkeypatch.setattr("v4l2d.client.virtual_camera._RECONNECT_PAUSE", 3600)
    with v4l2d.VirtualCamera("Filter", *SIZE) as first:
        rig.restart()
        with v4l2d.VirtualCamera("Filter", *SIZE) as second:
            first.close()
            assert [device.id for device in v4l2d.devices()] == [second.device.id]
