"""The GStreamer element `v4l2dsrc`."""

import sys
import time
from pathlib import Path
from typing import Any

import gi

# GStreamer runs the system's Python, which does not know the environment that v4l2d is installed in.
sys.path.append(str(Path(__file__).resolve().parents[3]))
for library in ("Gst", "GstBase", "GstVideo"):
    gi.require_version(library, "1.0")

from gi.repository import GLib, GObject, Gst, GstBase, GstVideo  # noqa: E402

import v4l2d  # noqa: E402
from v4l2d.gstreamer import caps as translate  # noqa: E402
from v4l2d.video import h264  # noqa: E402
from v4l2d.video.pixels import exact_rate  # noqa: E402

Gst.init(None)
_TICK = 0.1
_JPEG_HEADROOM = 1 << 16  # For tables and a thumbnail.
_ERROR_CODES = {
    v4l2d.NotFound: Gst.ResourceError.NOT_FOUND,
    v4l2d.Busy: Gst.ResourceError.BUSY,
    v4l2d.NotAuthorized: Gst.ResourceError.NOT_AUTHORIZED,
}


class V4l2dSrc(GstBase.BaseSrc):
    __gtype_name__ = "GstV4l2dSrc"
    __gstmetadata__ = ("v4l2d camera", "Source/Video", "Captures from a camera that other programs may share", "v4l2d")
    __gsttemplates__ = Gst.PadTemplate.new(
        "src", Gst.PadDirection.SRC, Gst.PadPresence.ALWAYS, Gst.Caps.from_string(translate.TEMPLATE)
    )

    device = GObject.Property(type=str, default="default", blurb="An id, alias, name, serial number or /dev path")
    reconnect = GObject.Property(type=bool, default=True, blurb="Wait out an unplug, or a restart of the daemon")

    def __init__(self) -> None:
        super().__init__()
        self.set_live(True)
        self.set_format(Gst.Format.TIME)
        self._offered: Any = None
        self._stream: v4l2d.Stream | None = None
        self._wanted: dict[str, Any] = {}
        self._strides: list[int] = []
        self._largest_frame = 0
        self._duration = 0
        self._is_flushing = False

    def do_start(self) -> bool:
        try:
            self._source = v4l2d.capture_source(self.device)
            self._best = self._source.try_format()
            self._offered = Gst.Caps.from_string(";".join(translate.offered(self._source, self._best)))
        except v4l2d.Error as error:
            return self._fail(error)
        return True

    def do_stop(self) -> bool:
        if self._stream:
            self._stream.close()
        self._stream, self._offered, self._wanted = None, None, {}
        return True

    def do_get_caps(self, wanted: Any) -> Any:
        offered = self._offered or self.get_static_pad("src").get_pad_template_caps()
        return wanted.intersect_full(offered, Gst.CapsIntersectMode.FIRST) if wanted else offered

    def do_fixate(self, caps: Any) -> Any:
        best, rate = self._best, exact_rate(self._best.fps)
        # Downstream may have put its own favourites first, so sort by our order again.
        structure = Gst.Structure.from_string(
            self._offered.intersect_full(caps, Gst.CapsIntersectMode.FIRST).copy_nth(0).to_string()
        )[0]
        structure.fixate_field_nearest_int("width", best.width)
        structure.fixate_field_nearest_int("height", structure.get_int("width")[1] * best.height // best.width & ~1)
        structure.fixate_field_nearest_fraction("framerate", rate.numerator, rate.denominator)
        allowed = Gst.Caps.from_string(structure.to_string())
        structure.fixate()
        if structure.has_name("video/x-raw"):
            try:
                self._describe_picture(structure, allowed)
            except v4l2d.Error as error:  # Opening the stream will report it.
                Gst.debug(str(error))
        return Gst.Caps.from_string(structure.to_string())

    def _describe_picture(self, structure: Any, allowed: Any) -> None:
        """Add the pixel aspect and the interlacing to the caps, unless downstream would then refuse them."""
        expected = self._source.try_format(**_options(structure))
        structure.set_value("colorimetry", translate.colorimetry(expected))
        for field in translate.geometry(expected):
            if (own := Gst.Caps.from_string(f"video/x-raw,{field}")).can_intersect(allowed):
                facts = Gst.Structure.from_string(own.to_string())[0]
                for name in map(facts.nth_field_name, range(facts.n_fields())):
                    structure.set_value(name, facts.get_value(name))

    def do_set_caps(self, caps: Any) -> bool:
        structure = Gst.Structure.from_string(caps.to_string())[0]
        wanted = _options(structure)
        if wanted != self._wanted:
            if self._stream:
                self._stream.close()
            try:
                self._stream, self._wanted = self._source.capture(**wanted, reconnect=self.reconnect), wanted
            except v4l2d.Error as error:
                return self._fail(error)
        self._duration = round(Gst.SECOND / wanted["fps"]) if wanted["fps"] else 0
        info = GstVideo.VideoInfo.new_from_caps(caps) if structure.has_name("video/x-raw") else None
        self._strides = info.stride if info else []
        self._largest_frame = info.size if info else wanted["width"] * wanted["height"] * 3 + _JPEG_HEADROOM
        return True

    def do_decide_allocation(self, query: Any) -> bool:
        # pipewiresink proposes a pool with no size. BaseSrc would start it so, and the sink copy frames to NULL.
        if query.get_n_allocation_pools():
            pool, size, fewest, most = query.parse_nth_allocation_pool(0)
            query.set_nth_allocation_pool(0, pool, size or self._largest_frame, fewest, most)
        return bool(GstBase.BaseSrc.do_decide_allocation(self, query))

    def do_gst_base_src_query(self, query: Any) -> bool:
        if query.type == Gst.QueryType.LATENCY and self._stream:
            latency = self._duration or Gst.SECOND // 30
            query.set_latency(True, latency, latency * 4)
            return True
        return bool(GstBase.BaseSrc.do_query(self, query))

    def do_unlock(self) -> bool:
        self._is_flushing = True
        return True

    def do_unlock_stop(self) -> bool:
        self._is_flushing = False
        return True

    def do_create(self, *_: object) -> tuple[Any, Any]:
        while self._stream and not self._is_flushing:
            try:
                frame = self._stream.read(_TICK)
            except v4l2d.Timeout:
                continue
            except v4l2d.Error as error:
                self._fail(error)
                return Gst.FlowReturn.ERROR, None
            if frame is None:
                return Gst.FlowReturn.EOS, None
            if buffer := self._wrap(frame):
                return Gst.FlowReturn.OK, buffer
        return Gst.FlowReturn.FLUSHING, None

    def _wrap(self, frame: v4l2d.Frame) -> Any:
        """None for a frame from before the pipeline began to play, unless later frames need it."""
        clock, age = self.get_clock(), time.monotonic_ns() - frame.timestamp_ns
        running_time = clock.get_time() - self.get_base_time() - age if clock else 0
        is_inter_frame = frame.format.format in h264.FORMATS
        if running_time < 0 and not is_inter_frame:
            return None
        buffer = Gst.Buffer.new_wrapped(translate.with_strides(frame, self._strides))
        if is_inter_frame and not h264.is_keyframe(frame.data, frame.format.format):
            buffer.set_flags(Gst.BufferFlags.DELTA_UNIT)
        buffer.pts, buffer.duration = max(running_time, 0), self._duration or Gst.CLOCK_TIME_NONE
        buffer.offset, buffer.offset_end = frame.sequence, frame.sequence + 1
        return buffer

    def _fail(self, error: v4l2d.Error) -> bool:
        code = _ERROR_CODES.get(type(error), Gst.ResourceError.FAILED)
        problem = GLib.Error.new_literal(Gst.ResourceError.quark(), str(error), code)
        self.post_message(Gst.Message.new_error(self, problem, error.bus_name))
        return False


def _options(structure: Any) -> dict[str, Any]:
    _, frames, seconds = structure.get_fraction("framerate")
    return {
        "format": translate.fourcc_of(structure.get_name(), structure.get_string("format")),
        "width": structure.get_int("width")[1],
        "height": structure.get_int("height")[1],
        "fps": frames / seconds if frames else None,
        "exact": True,
    }


GObject.type_register(V4l2dSrc)
__gstelementfactory__ = ("v4l2dsrc", Gst.Rank.NONE, V4l2dSrc)
