"""Conversion that cannot work: an FFmpeg that differs from ours, and threads that die or never start."""

import ctypes
import runpy
import sys
import threading
from types import SimpleNamespace

import av
import pytest

from tests.rig.footage import camera_playing
from tests.support.waiting import until
from v4l2d import errors
from v4l2d.daemon.streams import conversion
from v4l2d.video.convert import libav, steps
from v4l2d.video.output import Output

GREY = Output.converted("GREY", 32, 32)


def hide_from_ffmpeg(_, symbol):
    look_up = ctypes.CDLL.__getitem__
    ctypes.CDLL.__getitem__ = lambda library, name: look_up(library, "no_such_symbol" if name == symbol else name)


def break_pyav(_):
    sys.modules["av"] = None


def forget_conversion(_):
    modules = sys.modules
    for name in [name for name in modules if name.startswith("v4l2d.video.convert")]:
        del modules[name]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [((hide_from_ffmpeg, "sws_scale"), f"PyAV {av.__version__} .* has no sws_scale"), ((break_pyav,), "does not load")],
    ids=["a missing symbol", "no PyAV"],
)
def test_an_unusable_ffmpeg_is_named_and_spares_unconverted_streams(rig, damage, cause):
    camera = camera_playing(rig, "YUYV", (320, 240), [bytes(320 * 240 * 2)])
    rig.apply(forget_conversion)
    rig.apply(*damage)
    with camera.capture() as native:
        with pytest.raises(errors.NotSupported, match=cause):
            camera.snapshot()
        with pytest.raises(errors.Failed, match=cause), camera.capture(format="bgr24") as converted:
            converted.read(30)
        assert native.read(30, latest=True)


def test_an_avframe_with_other_fields_is_refused(monkeypatch):
    monkeypatch.setattr(ctypes, "c_int", ctypes.c_int64)  # Every field after `data` moves.
    with pytest.raises(errors.NotSupported, match="another layout of AVFrame"):
        runpy.run_path(libav.__file__)


def test_ffmpeg_fills_the_fields_of_avframe_where_we_declare_them():
    pointer = libav.frame_alloc()
    frame = pointer.contents
    frame.width, frame.height, frame.format = 256, 64, libav.pixel_format("yuv420p")
    assert libav.frame_get_buffer(pointer, 0) == 0
    assert frame.linesize[:4] == [256, 128, 128, 0] and all(frame.data[:3]) and not frame.data[3]
    assert 256 * 64 <= frame.data[1] - frame.data[0] < 256 * 128
    libav.frame_free(ctypes.byref(pointer))


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("bilinear", steps._BILINEAR),
        ("neighbor", steps._POINT),
        ("full_chroma_int", steps._FULL_CHROMA),
        ("accurate_rnd", steps._ACCURATE_ROUNDING),
    ],
)
def test_the_flags_of_swscale_have_our_numbers(name, ours):
    avutil, theirs = ctypes.CDLL(av.video.reformatter.__file__), ctypes.c_int64()
    context = ctypes.c_void_p(libav.sws_alloc_context())
    assert avutil.av_opt_set(context, b"sws_flags", name.encode(), 0) == 0
    assert avutil.av_opt_get_int(context, b"sws_flags", 0, ctypes.byref(theirs)) == 0
    libav.sws_free_context(context)
    assert theirs.value == ours


def converter_with_frames(count, on_failure):
    """A converter that has been offered frames, and the holds that it has on their buffer."""
    holds, lock = [], threading.Lock()
    buffer = SimpleNamespace(acquire=holds.append, release=holds.remove, memory=None)
    frame = SimpleNamespace(buffer=buffer, layout=GREY.layout(), placement=None)
    sink = type("Sink", (), {"sent": 0, "admit": lambda *_: 1, "has_room": lambda _: True})()
    with lock:
        converter = conversion.Converter(GREY, lock, on_failure)
        converter.sinks = (sink,)
        for _ in range(count):
            converter.offer(frame)
    return converter, holds


def raising(kind):
    def fail(*_):
        raise kind("on purpose")

    return fail


@pytest.mark.parametrize("kind", [MemoryError, StopIteration, SystemExit])
@pytest.mark.parametrize(
    "step", ["renderer.Renderer.__init__", "decoders.RawDecoder.__init__", "decoders.RawDecoder.render"]
)
def test_a_converter_that_dies_tells_its_owner_and_holds_no_buffer(monkeypatch, step, kind):
    monkeypatch.setattr(f"v4l2d.video.convert.{step}", raising(kind))
    told = threading.Event()
    converter, holds = converter_with_frames(2, told.set)
    until(lambda: converter.is_finished)
    assert told.is_set() and converter.error and not holds


def test_a_converter_whose_thread_cannot_start_tells_its_owner_and_holds_no_buffer(monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", raising(RuntimeError))
    told = threading.Event()
    converter, holds = converter_with_frames(2, told.set)
    assert told.is_set() and isinstance(converter.error, errors.LimitExceeded) and converter.is_finished and not holds
