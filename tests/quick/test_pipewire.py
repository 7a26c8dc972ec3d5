"""Shared cameras as PipeWire nodes: the real daemon, PipeWire and WirePlumber, with GStreamer as the consumer."""

import ctypes
import errno
import os
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import pytest
from hypothesis import given
from hypothesis import strategies as st

import v4l2d
from tests.rig import actions
from tests.rig.hardware import DEMO, plain, profile, webcam
from tests.rig.outages import NO_AUTO_START, overheard_calls, stop
from tests.support.bus import running
from tests.support.commands import CHECKOUT, run
from tests.support.controls import orientation_of
from tests.support.frames import assert_bars, decode, is_rising
from tests.support.pipewire import UNIT, consuming, private_pipewire, running_bridge, unit_values
from tests.support.process import holdings, open_files, wake_ups
from tests.support.waiting import until
from v4l2d.bridges.feed import FeedMode
from v4l2d.bridges.pipewire import library, modes, params, spa
from v4l2d.bridges.pipewire.modes import LinkOffer
from v4l2d.client.modes import offered_modes
from v4l2d.common import names
from v4l2d.common.protocol import LARGEST_SIDE
from v4l2d.kernel.constants import Colorspace
from v4l2d.video.black import black_frame

LOG = Path("bridge.log")


@pytest.fixture
def stopped_pipewire(bus, monkeypatch):
    with private_pipewire() as pipewire:
        for name, value in pipewire.environment.items():
            monkeypatch.setenv(name, value)
        yield pipewire


@pytest.fixture
def pipewire(stopped_pipewire):
    stopped_pipewire.start()
    return stopped_pipewire


@contextmanager
def bridging(**options):
    with LOG.open("w") as log, running_bridge(stderr=log, **options) as process:
        try:
            yield process
        finally:
            print(LOG.read_text())
        assert process.poll() is None and "Traceback" not in LOG.read_text()


@pytest.fixture
def bridge(pipewire):
    with bridging() as process:
        yield process


@pytest.fixture
def node(demo, pipewire, bridge):
    return share(demo, pipewire)


def share(device, pipewire):
    """Returns the name of its node."""
    device.set_sharing("on")
    name = f"v4l2d.{device.id}"
    until(lambda: name in pipewire.cameras())
    return name


def is_black(picture):
    return picture.max() <= 2


def is_lit(picture):
    return picture.max() > 100


def shows_bars(consumer):
    assert_bars(consumer.sees(is_lit))


def is_asleep(process):
    before = wake_ups(process.pid)
    time.sleep(1)
    return wake_ups(process.pid) == before


def streams():
    return [(each.via, each.format.format, each.format.width, each.format.fps) for each in v4l2d.active_streams()]


def test_a_turn_reaches_a_running_consumer_and_the_next_is_offered_upright_sizes(rig, pipewire, bridge):
    camera = rig.plug(profile("upside-down"))
    name = share(camera, pipewire)
    with consuming(name, "video/x-raw,width=640,height=480") as consumer:
        consumer.sees(lambda picture: orientation_of(picture) == "upside down")
        camera.set_controls(rotate=180)
        consumer.sees(lambda picture: orientation_of(picture) == "upright")
        camera.set_controls(rotate=90)
        consumer.sees(lambda picture: is_lit(picture) and not orientation_of(picture))
    until(lambda: "'width': 480, 'height': 640" in str(pipewire.cameras().get(name)))
    with consuming(name, "video/x-raw,width=480,height=640") as consumer:
        consumer.sees(is_lit)


def test_a_camera_has_a_node_while_it_is_shared_and_present(rig, pipewire, bridge):
    spec = webcam(name='A "b" = {c}, media.class=x \\ é')
    camera = rig.plug(spec)
    until(lambda: is_asleep(bridge) and holdings(bridge.pid)[1] == 1)
    assert not pipewire.cameras()
    name = share(camera, pipewire)
    listed = pipewire.cameras()[name]
    assert listed["props"]["node.description"] == v4l2d.device().shared_name
    assert listed["props"]["media.class"] == "Video/Source" and not rig.apply(actions.is_streaming)
    offered = [
        (each.get("format", "MJPG"), each["size"]["width"], each["framerate"]["num"])
        for each in listed["params"]["EnumFormat"]
    ]
    assert offered[0] == ("YUY2", 640, 30)
    assert sorted(offered) == [(f, w, r) for f in ("MJPG", "NV12", "YUY2") for w in (320, 640) for r in (5, 15, 30)]
    rig.unplug()
    until(lambda: not pipewire.cameras())
    rig.plug(spec)
    until(lambda: name in pipewire.cameras())
    with consuming(name) as consumer:
        shows_bars(consumer)
        camera.set_sharing("off")
        until(lambda: not pipewire.cameras() and not streams())
    until(lambda: holdings(bridge.pid)[1] == 1)


def test_consumers_come_and_go_each_in_its_own_mode_and_the_camera_is_off_between(rig, node, bridge):
    held = []
    for caps, expected in [
        ("video/x-raw", ("YUYV", 1280, 30)),
        ("video/x-raw,format=NV12,width=640,height=480,framerate=15/1", ("NV12", 640, 15)),
        ("image/jpeg,width=320,height=240", ("MJPG", 320, 30)),
    ]:
        with consuming(node, caps) as consumer:
            shows_bars(consumer)
            assert streams() == [("pipewire", *expected)]
        until(lambda: not streams() and not rig.apply(actions.is_streaming))
        until(lambda: is_asleep(bridge))
        held.append(holdings(bridge.pid))
    assert held[-1] <= held[0]


def test_a_renegotiation_needs_no_pause(node):
    for width, height in [(320, 240), (640, 480)] * 2:
        with consuming(node, f"video/x-raw,width={width},height={height}") as consumer:
            shows_bars(consumer)
            assert [stream[2] for stream in streams()] == [width]
            # Only such memory stays mapped for a pipeline that renegotiates.
            assert any("memfd:v4l2d-pipewire" in path for path in open_files(consumer.process.pid))


def test_two_consumers_and_a_client_share_and_a_misfit_harms_none(demo, node):
    with demo.capture(width=640) as direct, consuming(node) as first:
        shows_bars(first)
        with consuming(None, "video/x-raw") as second:
            shows_bars(second)
            assert len(streams()) == 2 and direct.read(30).format.width == 640
            second.process.send_signal(signal.SIGSTOP)
            shows_bars(first)
        with consuming(node, "video/x-raw,width=100,height=100") as misfit:
            until(lambda: "ERROR" in misfit.output or "CRITICAL" in misfit.output)
        shows_bars(first)


def test_a_consumer_that_keeps_every_buffer_freezes_no_other(node):
    stalling = (
        f"gst-launch-1.0 pipewiresrc target-object={node} ! video/x-raw ! identity sleep-time=900000000 ! fakesink"
    )
    with consuming(node) as first:
        shows_bars(first)
        with running(*stalling.split(), stdout=subprocess.PIPE) as stalled:
            assert any(b"PLAYING" in line for line in stalled.stdout)
            assert_bars(first.sees(is_lit, 45))  # More frames than a node has buffers.
        shows_bars(first)


def test_a_bt709_camera_is_converted_to_what_consumers_assume(rig, pipewire, bridge):
    camera = rig.plug(plain(colorspace=Colorspace.REC709))
    with consuming(share(camera, pipewire)) as consumer:
        consumer.sees(is_lit)
        [stream] = v4l2d.active_streams()
        assert (stream.format.encoding, stream.format.range, stream.format.converted) == ("bt601", "limited", True)


def test_padded_rows_arrive_unpadded(rig, pipewire, bridge):
    with consuming(share(rig.plug(plain(row_padding=64)), pipewire)) as consumer:
        shows_bars(consumer)


def test_a_consumer_outlasts_a_replug_and_the_daemon_which_it_never_starts(rig, node, pipewire):
    with consuming(node) as consumer:
        shows_bars(consumer)
        rig.unplug()
        consumer.sees(is_black)
        rig.plug(DEMO)
        shows_bars(consumer)
        for how in ("terminate", "kill"):
            stop(rig, how)
            consumer.sees(is_black)
            rig.start(a=DEMO)
            shows_bars(consumer)
        with overheard_calls() as calls:
            stop(rig)
            consumer.sees(is_black, 15)
            flags = [call.flags for call in calls() if call.destination == names.SERVICE]
        assert flags and all(each & NO_AUTO_START for each in flags)
        times, sequences = zip(*consumer.headers(), strict=True)
        assert is_rising(times[3:]) and is_rising(sequences) and times[-1] < 180
    until(lambda: not pipewire.cameras())


@pytest.mark.parametrize(
    ("caps", "set_blocked"),
    [
        ("video/x-raw,format=NV12,width=320,height=240", v4l2d.set_blocked),
        ("image/jpeg,width=320,height=240", lambda blocked: v4l2d.device().set_blocked(blocked)),
    ],
    ids=["all cameras", "one camera"],
)
def test_the_kill_switch_gives_black_and_never_an_old_picture(node, caps, set_blocked):
    with consuming(node, caps) as consumer:
        shows_bars(consumer)
        set_blocked(True)
        consumer.sees(is_black)
    until(lambda: not streams())
    with consuming(node, caps) as consumer:
        consumer.sees(is_black, 10)
        assert is_black(consumer.pictures()) and LOG.read_text().count("is black for now") == 1
        set_blocked(False)
        shows_bars(consumer)


def test_denying_the_node_gives_black_until_it_is_allowed(node):
    with consuming(node) as consumer:
        shows_bars(consumer)
        v4l2d.set_rule("*", "", "deny")
        consumer.sees(is_black, 10)
        v4l2d.set_rule("v4l2d-pipewire", "", "allow")
        shows_bars(consumer)


def test_a_refused_user_and_a_busy_camera_get_black_until_that_is_over(system_rig, polkit, pipewire, bridge):
    system_rig.tell("act_as", 0)
    node = share(system_rig.plug(DEMO, (actions.fail, "reqbufs", errno.EBUSY)), pipewire)
    system_rig.tell("act_as", 4321)
    with consuming(node) as consumer:
        consumer.sees(is_black)
        until(lambda: "You may not use the cameras" in LOG.read_text())
        polkit("AllowUnknown", "b", True)
        until(lambda: LOG.read_text().count("is black for now") == 2)
        consumer.sees(is_black)
        system_rig.apply(actions.mend)
        shows_bars(consumer)


def test_a_stream_that_was_closed_stays_closed_until_the_next_consumer(node):
    with consuming(node) as consumer:
        shows_bars(consumer)
        v4l2d.active_streams()[0].close()
        consumer.sees(is_black, 40)
        assert not streams()
    with consuming(node, "video/x-raw,width=640,height=480") as consumer:
        shows_bars(consumer)


def test_a_hung_camera_is_black_and_delays_no_other(rig, pipewire, bridge):
    hung = share(rig.plug(webcam(), (actions.hold, "streamon")), pipewire)
    with consuming(hung) as waiting:
        until(lambda: rig.apply(actions.is_held))
        with consuming(share(rig.plug(DEMO, place="b"), pipewire)) as other:
            shows_bars(other)
            waiting.sees(is_black)
            rig.apply(actions.let_go)
            shows_bars(waiting)
            rig.apply(actions.freeze_after, 0, place="b")
            other.sees(is_black)


def test_the_modes_follow_the_input(demo, node, pipewire):
    def heights():
        formats = pipewire.cameras().get(node, {}).get("params", {}).get("EnumFormat", [])
        return {each["size"]["height"] for each in formats}

    demo.set_input(1)
    expected = {offer.mode.height for offer in modes.offers(v4l2d.device().offered_modes())}
    assert expected != {240, 480, 720}
    until(lambda: heights() == expected)
    with consuming(node, "video/x-raw") as consumer:
        shows_bars(consumer)


def test_pipewire_and_the_daemon_may_start_late_and_pipewire_may_restart(rig, demo, stopped_pipewire):
    pipewire = stopped_pipewire
    demo.set_sharing("on")
    stop(rig)
    with bridging() as bridge:
        until(lambda: is_asleep(bridge))
        rig.start(a=DEMO)
        until(lambda: "Cannot reach PipeWire" in LOG.read_text())
        time.sleep(6.5)  # Past the retries, so that only inotify is left to wake it.
        for _ in range(2):
            pipewire.start()
            [node] = until(pipewire.cameras)
            with consuming(node) as consumer:
                shows_bars(consumer)
                pipewire.stop()
                until(lambda: not streams())


def test_it_is_ready_once_its_nodes_are_listed_and_also_with_a_hung_or_absent_daemon(rig, demo, pipewire):
    def nodes_when_ready():
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind("")
            systemd.settimeout(30)
            with bridging(env=os.environ | {"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode()}):
                assert systemd.recv(99) == b"READY=1"
                return LOG.read_text().count("is offered")

    demo.set_sharing("on")
    assert nodes_when_ready() == 1
    rig.process.send_signal(signal.SIGSTOP)
    assert nodes_when_ready() == 0
    stop(rig)
    assert nodes_when_ready() == 0


def test_without_libpipewire_it_says_one_line_and_is_not_restarted(tmp_path):
    (tmp_path / "libpipewire-0.3.so.0").touch()
    with running_bridge(env={"LD_LIBRARY_PATH": tmp_path}, stderr=subprocess.PIPE, text=True) as bridge:
        [line] = bridge.communicate()[1].splitlines()
    assert "apt install pipewire" in line and unit_values("RestartPreventExitStatus") == [str(bridge.returncode)]


def test_systemd_accepts_the_unit(tmp_path):
    (tmp_path / UNIT.name).write_text(UNIT.read_text().replace("@PYTHON@", "/usr/bin/python3"))
    environment = os.environ | {"XDG_RUNTIME_DIR": str(tmp_path)}
    assert not run("systemd-analyze", "--user", "--man=no", "verify", tmp_path / UNIT.name, env=environment).stderr


@pytest.mark.parametrize("caps", ["video/x-raw", "image/jpeg"])
def test_v4l2dsrc_feeds_pipewiresink(demo, pipewire, tmp_path, caps):
    environment = {"PATH": "/usr/bin:/bin", "GST_PLUGIN_PATH": str(CHECKOUT / "v4l2d/gstreamer")}
    environment |= {"GST_REGISTRY": str(tmp_path / "registry"), "PYTHONPATH": str(Path(av.__file__).parents[1])}
    sink = "pipewiresink mode=provide stream-properties=p,media.class=Video/Source,media.role=Camera,node.name=piped"
    with running(*f"gst-launch-1.0 -f v4l2dsrc ! {caps} ! {sink}".split(), env=os.environ | environment) as provider:
        until(lambda: provider.poll() is not None or ("piped" in pipewire.cameras() and streams()))
        assert provider.poll() is None
        with consuming("piped", caps) as consumer:
            shows_bars(consumer)


def listing(fourcc, *sizes):
    return {"format": fourcc, "sizes": list(sizes)}


def offered(*formats):
    return [str(offer.mode) for offer in modes.offers(offered_modes(formats, (720, 576)))]


def test_the_largest_fluent_mode_comes_first_in_the_format_that_needs_no_conversion():
    full, small = {"width": 1920, "height": 1080}, {"width": 640, "height": 480, "rates": [60, 30]}
    found = offered(listing("YUYV", full | {"rates": [5]}, small), listing("MJPG", full | {"rates": [30]}))
    assert found[:2] == ["MJPG 1920x1080 at 30 fps", "YUYV 1920x1080 at 30 fps"]
    assert found[3] == "YUYV 640x480 at 30 fps" and len(found) == len(set(found)) == 12


def test_ranges_become_the_usual_sizes_and_rates():
    size = {"min-width": 320, "max-width": 1296, "step-width": 16, "min-height": 240, "max-height": 976}
    found = modes.offers(
        offered_modes([listing("RGB3", size | {"step-height": 16, "min-fps": 12, "max-fps": 28})], None)
    )
    assert {offer.mode[1:3] for offer in found} == {
        (320, 240), (640, 480), (1024, 768), (1280, 720), (1280, 960), (1296, 976)
    }  # fmt: skip
    assert {offer.mode.rate for offer in found} == {12, 15, 20, 24, 25, 28}
    assert found[0].rates is None and found[-1].rates == (12, 28)


def test_a_scaler_begins_with_the_size_of_its_source():
    size = {f"{end}-{side}": n for side in ("width", "height") for end, n in (("min", 16), ("max", 16384), ("step", 2))}
    found = offered(listing("YUYV", size | {"rates": [25]}))
    assert found[0] == "YUYV 720x576 at 25 fps" and "YUYV 1920x1080 at 25 fps" in found


def test_a_rate_within_a_range_can_be_had(rig, pipewire, bridge):
    node = share(rig.plug(plain(), (actions.have_a_range_of_rates,)), pipewire)
    with consuming(node, "video/x-raw,width=320,height=240,framerate=13/1") as consumer:
        shows_bars(consumer)
        assert "streams in YUYV 320x240 at 13 fps" in LOG.read_text()


def test_odd_listings():
    assert offered(listing("VP80", {"width": 640, "height": 480, "rates": [30]})) == []
    assert offered(listing("YUYV", {"width": 9000, "height": 2, "rates": [30]}, {"width": 1, "height": 1})) == []
    assert offered(listing("UYVY"))[0] == "YUYV 720x576 at 30 fps"
    assert offered(listing("GREY", {"width": 855, "height": 481, "rates": [0, 29.97]})) == [
        f"{fourcc} 854x480 at {fps} fps" for fps in (29.97, 29) for fourcc in ("YUYV", "MJPG")
    ]
    many = [{"width": 8 * side, "height": 480, "rates": [30, 15]} for side in range(1, 900)]
    assert len(offered(listing("YUYV", *many))) == modes.MOST_OFFERS


@pytest.mark.parametrize("size", [(2, 2), (854, 482), (1920, 1080)])
def test_the_black_jpeg_is_black(size):
    picture = decode(black_frame("MJPG", *size))
    assert picture.shape == (size[1], size[0], 3) and not picture.any()


def test_the_black_jpeg_leaves_a_decoder_with_the_standard_huffman_tables():
    def tables(jpeg):
        start = jpeg.index(b"\xff\xc4") + 2
        return jpeg[start : start + int.from_bytes(jpeg[start : start + 2])]

    standard = "ffmpeg -f lavfi -i color -frames 1 -huffman default -f mjpeg -"
    assert tables(black_frame("MJPG", 16, 8)) == tables(run(*standard.split(), text=False).stdout)


SIDES, COUNTS = st.integers(1, LARGEST_SIDE), st.integers(1, 2**32 - 1)
MODES = st.builds(FeedMode, st.sampled_from(modes.FORMATS), SIDES, SIDES, st.builds(Fraction, COUNTS, COUNTS))


@given(MODES, st.booleans())
def test_a_mode_survives_the_round_trip(mode, has_range):
    assert (
        params.mode_of(params.enum_format(LinkOffer(mode, (Fraction(1), Fraction(60)) if has_range else None))) == mode
    )


@given(MODES, st.integers(0, 200), st.binary(max_size=8), st.integers(0, 220))
def test_a_damaged_format_gives_a_usable_mode_or_none(mode, offset, damage, length):
    data = params.enum_format(LinkOffer(mode))
    found = params.mode_of((data[:offset] + damage + data[offset + len(damage) :])[:length])
    assert found is None or (found.rate > 0 and 0 < found.buffer_size < 2**31)


def run_c(directory, statements):
    headers = ("pipewire/pipewire.h", "spa/param/video/format-utils.h", "stddef.h", "stdio.h")
    source = "".join(f"#include <{name}>\n" for name in headers) + f"int main(void) {{ {statements} }}"
    flags = run("pkg-config", "--cflags", "libpipewire-0.3").stdout.split()
    run("gcc", *flags, "-x", "c", "-", "-o", directory / "program", input=source)
    return run(directory / "program", text=False).stdout


def test_numbers_and_structs_are_those_of_the_headers(tmp_path):
    expected = {name: value for name, value in vars(spa).items() if name.startswith(("SPA_", "PW_"))}
    expected["sizeof(struct spa_meta_header)"] = library.META_HEADER.size
    expected["sizeof(struct spa_chunk)"] = library.CHUNK.size
    for name, struct in vars(library).items():
        if name.startswith(("spa_", "pw_")):
            expected |= {f"offsetof(struct {name}, {key})": getattr(struct, key).offset for key, _ in struct._fields_}
    for struct in (library.spa_meta, library.spa_data, library.spa_hook):
        expected[f"sizeof(struct {struct.__name__})"] = ctypes.sizeof(struct)
    printed = run_c(tmp_path, "".join(f'printf("%lld ", (long long) {name});' for name in expected))
    assert dict(zip(expected, map(int, printed.split()), strict=True)) == expected


def test_pods_are_those_that_the_c_builder_makes(tmp_path):
    objects = [
        """SPA_TYPE_OBJECT_Format, SPA_PARAM_EnumFormat,
        SPA_FORMAT_mediaType, SPA_POD_Id(SPA_MEDIA_TYPE_video),
        SPA_FORMAT_mediaSubtype, SPA_POD_Id(SPA_MEDIA_SUBTYPE_raw),
        SPA_FORMAT_VIDEO_format, SPA_POD_Id(SPA_VIDEO_FORMAT_NV12),
        SPA_FORMAT_VIDEO_size, SPA_POD_Rectangle(&SPA_RECTANGLE(640, 480)),
        SPA_FORMAT_VIDEO_framerate,
            SPA_POD_CHOICE_RANGE_Fraction(&SPA_FRACTION(30000, 1001), &SPA_FRACTION(5, 1), &SPA_FRACTION(60, 1)),
        SPA_FORMAT_VIDEO_colorRange, SPA_POD_Id(SPA_VIDEO_COLOR_RANGE_16_235),
        SPA_FORMAT_VIDEO_colorMatrix, SPA_POD_Id(SPA_VIDEO_COLOR_MATRIX_BT601),
        SPA_FORMAT_VIDEO_transferFunction, SPA_POD_Id(16),
        SPA_FORMAT_VIDEO_colorPrimaries, SPA_POD_Id(SPA_VIDEO_COLOR_PRIMARIES_SMPTE170M)""",
        """SPA_TYPE_OBJECT_ParamBuffers, SPA_PARAM_Buffers,
        SPA_PARAM_BUFFERS_buffers, SPA_POD_CHOICE_RANGE_Int(8, 2, 32),
        SPA_PARAM_BUFFERS_blocks, SPA_POD_Int(1),
        SPA_PARAM_BUFFERS_size, SPA_POD_Int(640 * 720),
        SPA_PARAM_BUFFERS_stride, SPA_POD_Int(640),
        SPA_PARAM_BUFFERS_dataType, SPA_POD_CHOICE_FLAGS_Int(1 << SPA_DATA_MemFd)""",
        """SPA_TYPE_OBJECT_ParamMeta, SPA_PARAM_Meta,
        SPA_PARAM_META_type, SPA_POD_Id(SPA_META_Header),
        SPA_PARAM_META_size, SPA_POD_Int(sizeof(struct spa_meta_header))""",
    ]
    built = run_c(
        tmp_path,
        "uint64_t memory[512]; struct spa_pod_builder builder = SPA_POD_BUILDER_INIT(memory, sizeof memory);"
        + "".join(f"spa_pod_builder_add_object(&builder, {each});" for each in objects)
        + "fwrite(memory, 1, builder.state.offset, stdout);",
    )
    mode = FeedMode("NV12", 640, 480, Fraction(30000, 1001))
    assert built == b"".join([params.enum_format(LinkOffer(mode, (Fraction(5), Fraction(60)))), *params.buffers(mode)])
    assert params.mode_of(built) == mode
