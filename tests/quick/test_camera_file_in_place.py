"""A file in the camera's place offers what the camera did, so that a program gets the picture that it got before."""

import sys

import pytest

import v4l2d
from tests.rig import actions
from tests.rig.hardware import TV_CARD, plain, profile
from tests.support.commands import run
from tests.support.v4l2_program import CAPTURE, Program
from tests.support.waiting import until
from v4l2d.kernel import formats, ioctls
from v4l2d.kernel.constants import Colorspace, YcbcrEncoding
from v4l2d.kernel.handle import Handle, KernelFile

JPEG_FIRST = {
    "name": "Webcam",
    "functions": [
        {
            "formats": [
                {"fourcc": "MJPG", "sizes": {"1280x720": [30, 15], "320x240": [30], "1920x1080": [30]}},
                {"fourcc": "YUYV", "sizes": {"640x480": [30], "1280x720": [10]}},
            ]
        }
    ],
}


@pytest.fixture
def share(rig, sandbox):
    return lambda spec, *faults: sandbox.share(sandbox.plug(rig, spec, *faults), "in-place")


def listing(path):
    with Handle(KernelFile(str(path)), "the camera file") as handle:
        default = formats.get_format(handle, CAPTURE)
        return (default.fourcc, default.width, default.height), [
            (entry.fourcc, [(size.width.low, size.rates) for size in entry.sizes])
            for entry in formats.list_formats(handle, CAPTURE)
        ]


def test_the_cameras_own_formats_come_first_in_its_order_and_its_default_stays(share):
    default, listed = listing(share(profile(JPEG_FIRST)))
    assert default == ("MJPG", 1280, 720)
    assert listed == [
        ("MJPG", [(1280, (30, 15)), (320, (30,)), (1920, (30,))]),
        ("YUYV", [(640, (30,)), (1280, (10,))]),
        ("NV12", [(1920, (30,)), (1280, (30, 15, 10)), (640, (30,)), (320, (30,))]),
    ]


def test_the_default_is_what_the_driver_was_set_to(rig, share):
    path = share(plain(formats=("YUYV", "GREY")), (actions.leave_format, "GREY", 320, 240))
    assert listing(path)[0] == ("GREY", 320, 240) and v4l2d.device().default_format["format"] == "GREY"


@pytest.mark.parametrize(("own", "listed"), [(("YUYV", "MJPG"), "YUYV MJPG NV12"), (("YUYV",), "YUYV NV12")])
def test_a_browser_is_offered_mjpeg_only_if_it_is_the_cameras_own(sandbox, share, own, listed):
    share(plain(formats=own))
    lister = (
        "import fcntl, os\nfor index in range(9):\n  entry = bytes([index, 0, 0, 0, 1]).ljust(64, b'\\0')\n"
        f"  print(fcntl.ioctl(os.open('/dev/video0', os.O_RDWR), {ioctls.VIDIOC_ENUM_FMT}, entry)[44:48].decode())"
    )
    as_chromium = (sys.executable, "-c", lister, "video_capture.mojom.VideoCaptureService")
    assert run(*sandbox.enter, *as_chromium, check=False).stdout.split() == listed.split()


def test_the_cameras_own_frames_pass_unconverted_in_their_own_colours(share):
    with Program(share(plain(colorspace=Colorspace.REC709))) as program:
        assert (program.image.colorspace, program.image.encoding) == (Colorspace.REC709, YcbcrEncoding._709)
        assert program.start().frame() and not v4l2d.active_streams()[0].format.converted


@pytest.mark.parametrize(
    ("camera", "mode", "black"),
    [
        ("thermal", ("UYVY", 160, 120, 9), b"\x80\x10" * 160 * 120),
        ("thermal", ("Y16", 160, 122, 9), bytes(2 * 160 * 122)),
        ("h264-only", ("H264", 640, 480, 30), None),
    ],
    ids=["UYVY", "Y16", "H264"],
)
def test_a_format_that_only_the_camera_has_is_passed_on(share, camera, mode, black):
    with Program(share(profile(camera)), *mode) as program:
        assert (program.image.fourcc, program.image.width, program.image.height, program.fps) == mode
        frame = program.start().frame()
        assert any(frame) and not v4l2d.active_streams()[0].format.converted
        if black:
            assert len(frame) == len(black) == program.image.planes[0].size
            v4l2d.set_blocked(True)
            until(lambda: program.frame() == black)


def test_any_size_in_a_cameras_range_is_taken(share):
    with Program(share(TV_CARD), width=352, height=288, fps=25) as program:
        assert len(program.start().frame()) == 352 * 288 * 2
