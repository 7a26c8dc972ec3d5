"""What a conversion takes while it runs, and that it gives all of it back."""

import pickle
import sys
from pathlib import Path

import numpy
import pytest

from tests.rig.footage import camera_playing
from tests.support.commands import CHECKOUT, run
from tests.support.footage import jpeg_of, layout_of, video_of
from tests.support.frames import take
from tests.support.process import holdings, status
from tests.support.waiting import until
from v4l2d.video.footprint import parallel_decoding_memory, working_memory
from v4l2d.video.output import Output

HD, UHD = (1920, 1080), (3840, 2160)


def noise(size, seed=0):
    return (
        numpy.random.default_rng(seed).integers(0, 256, (size[1] // 2, size[0] // 2, 3), "u1").repeat(2, 0).repeat(2, 1)
    )


def frames_of(fourcc, size):
    if fourcc == "MJPG":
        return [jpeg_of(noise(size), "444", quantiser=12)] * 6
    if fourcc == "H264":
        return video_of([noise(size)] * 24, keyframe_interval=24, references=16, quantiser=35)
    return [numpy.random.default_rng(0).bytes(layout_of(fourcc, *size).frame_size)] * 3


@pytest.mark.parametrize(
    ("fourcc", "size", "output", "is_snapshot"),
    [
        ("YUYV", UHD, Output.converted("BGR3", *UHD), False),
        ("YUYV", UHD, Output.converted("MJPG", *UHD, "both"), False),
        ("YUYV", HD, Output.converted("YUYV", 4096, 4096, rotate=90), False),
        ("YUYV", HD, Output.converted("AR24", 4095, 4095, "horizontal", 270), False),
        ("MJPG", UHD, Output.converted("NV12", 2560, 1440), False),
        ("MJPG", UHD, Output.converted("AR24", *UHD), False),
        ("H264", HD, Output.converted("MJPG", *HD), False),
        ("Z16", UHD, Output.converted("BGR3", *UHD), False),
        ("Y10P", UHD, Output.converted("Y16", *UHD), False),
        ("RGB3", UHD, Output.converted("PNG", *UHD[::-1], rotate=90), True),
        ("RGB3", UHD, Output.converted("MJPG", *UHD), True),
        ("MJPG", HD, Output.converted("MJPG", 8192, 8192, rotate=90), True),
        ("Y16", UHD, Output.converted("PNG", *UHD), True),
    ],
    ids=lambda value: getattr(value, "fourcc", str(value)),
)
def test_the_estimate_bounds_the_real_peak_closely(tmp_path, monkeypatch, fourcc, size, output, is_snapshot):
    layout = layout_of(fourcc, *size)
    (tmp_path / "job").write_bytes(pickle.dumps((layout, output, frames_of(fourcc, size), is_snapshot)))
    monkeypatch.chdir(CHECKOUT)
    peak = int(run(sys.executable, "-m", "tests.support.footprint", tmp_path / "job").stdout)
    estimate = working_memory(layout.image, output, is_snapshot)
    estimate += 0 if is_snapshot else parallel_decoding_memory(layout.image)
    print(fourcc, output.fourcc, peak >> 20, estimate >> 20)
    held = 0 if is_snapshot else 3 * layout.frame_size  # The camera's buffers, which that process does not have.
    assert peak <= estimate - held <= 3 * peak


@pytest.mark.unforked
def test_neither_the_estimate_nor_the_idle_daemon_loads_a_library(rig, demo):
    code = "import sys, v4l2d.video.footprint; print({'av', 'numpy'} & set(sys.modules))"
    assert run(sys.executable, "-c", code).stdout == "set()\n"
    with demo.capture() as stream:
        assert stream.read(30)
    maps = Path(f"/proc/{rig.process.pid}/maps").read_text()
    assert not any(name in maps for name in ("libav", "numpy", "libturbojpeg", "libyuv"))


@pytest.mark.parametrize("fourcc", ["YUYV", "MJPG"])
@pytest.mark.unforked
def test_converted_4k_streams_leave_no_threads_and_no_memory(rig, fourcc):
    [frame, *_] = frames_of(fourcc, UHD) if fourcc == "YUYV" else [jpeg_of(noise((480, 270)).repeat(8, 0).repeat(8, 1))]
    camera, pid = camera_playing(rig, fourcc, UHD, [frame]), rig.process.pid
    idle = until(lambda: (held := holdings(pid))[1] == 1 and held)
    kinds = [{"format": "bgr24"}, {"format": "nv12", "flip": "both"}, {"format": "mjpeg", "flip": "horizontal"}]

    def convert(options):
        with camera.capture(**({"width": UHD[0], "height": UHD[1], "exact": True} | options)) as stream:
            assert take(stream, 1) and stream.format.converted

    def memory():
        return status(pid, "RssAnon") + status(pid, "RssShmem")

    for kind in kinds:  # The libraries stay loaded.
        convert(kind | {"width": 64, "height": 36})
    until(lambda: holdings(pid) == idle)
    before = memory()
    for kind in kinds * 10:
        convert(kind)
    assert camera.snapshot("jpeg", rotate=90)
    until(lambda: holdings(pid) == idle and memory() < before + (6 << 10))
    print(before, memory())
