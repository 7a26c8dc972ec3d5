"""The demo camera's driver: its formats and frame rates, and the node that puts its parts together."""

import errno
import threading
from collections.abc import Sequence

from v4l2d.kernel import structs
from v4l2d.kernel.constants import Capability, EventType, Field, RangeType
from v4l2d.kernel.formats import ImageFormat, MemoryPlane, Span, fourcc_name, rate_of
from v4l2d.video import pixels

from .controls import DemoControls
from .formats import Formats
from .inputs import Inputs, Tuner
from .node import SimulatedNode
from .picture import Canvas, next_scene
from .queue import Queue
from .spec import S_VIDEO, TV, DeviceSpec, NodeSpec, entry_at, refuse

_DESCRIPTIONS = {
    "YUYV": b"YUYV 4:2:2",
    "NV12": b"Y/UV 4:2:0",
    "NM12": b"Y/UV 4:2:0 (N-C)",
    "RGB3": b"24-bit RGB 8-8-8",
    "GREY": b"8-bit Greyscale",
    "MJPG": b"Motion-JPEG",
}
_SCALED_WIDTH, _SCALED_HEIGHT = Span(16, 1920, 2), Span(16, 1080, 2)


class DemoFormats(Formats):
    def __init__(self, spec: NodeSpec, queue: Queue, inputs: Inputs) -> None:
        super().__init__(spec, queue)
        self._inputs = inputs
        self._rate = spec.rates[0]
        self.image = self._nearest("", *(inputs.raster or (640, 480))[:2])

    @property
    def interval(self) -> tuple[int, int]:
        raster = self._inputs.raster
        return raster.interval if raster else (1, self._rate)

    def follow_input(self) -> None:
        self.image = self._nearest(self.image.fourcc, *(self._inputs.raster or (640, 480))[:2])

    def _nearest(self, fourcc: str, width: int, height: int) -> ImageFormat:
        spec = self._spec
        fourcc = fourcc if fourcc in spec.formats else spec.formats[0]
        if self._inputs.raster:
            width, height = _SCALED_WIDTH.nearest(width), _SCALED_HEIGHT.nearest(height)
        else:
            width, height = min(spec.sizes, key=lambda size: abs(size[0] - width) + abs(size[1] - height))
        shapes = pixels.SHAPES.get(fourcc)
        if shapes is None:
            planes = [MemoryPlane(0, width * height * 2 + 1024)]
        else:
            stride = shapes[0].row_bytes(width) + spec.row_padding
            sizes = [stride * shape.rows(height) for shape in shapes]
            planes = [
                MemoryPlane(stride, size + spec.data_offset) for size in (sizes if fourcc == "NM12" else [sum(sizes)])
            ]
        field = Field.INTERLACED if self._inputs.kind in (TV, S_VIDEO) else Field.NONE
        return ImageFormat(fourcc, width, height, tuple(planes), field, spec.colorspace)

    def _description(self, fourcc: str) -> bytes:
        return _DESCRIPTIONS[fourcc]

    def on_enum_framesizes(self, _: object, entry: structs.v4l2_frmsizeenum) -> None:
        if fourcc_name(entry.pixel_format) not in self._spec.formats:
            raise refuse(errno.EINVAL)
        if self._inputs.raster:
            entry.type = entry_at([RangeType.STEPWISE], entry.index)
            entry.stepwise = structs.v4l2_frmsize_stepwise(*_SCALED_WIDTH, *_SCALED_HEIGHT)
        else:
            entry.type = RangeType.DISCRETE
            entry.discrete = structs.v4l2_frmsize_discrete(*entry_at(self._spec.sizes, entry.index))

    def on_enum_frameintervals(self, _: object, entry: structs.v4l2_frmivalenum) -> None:
        intervals = [self.interval] if self._inputs.raster else [(1, rate) for rate in self._spec.rates]
        entry.type, entry.discrete = RangeType.DISCRETE, structs.v4l2_fract(*entry_at(intervals, entry.index))

    def on_s_parm(self, file: object, wanted: structs.v4l2_streamparm) -> None:
        requested = rate_of(wanted.parm.capture.timeperframe)
        self._rate = min(self._spec.rates, key=lambda rate: abs(rate - requested))
        self.on_g_parm(file, wanted)


class DemoNode(SimulatedNode):
    formats: DemoFormats

    def __init__(
        self, device: DeviceSpec, spec: NodeSpec, number: tuple[int, int], topology: Sequence[tuple[int, int]]
    ) -> None:
        super().__init__(device, spec, number, topology)
        self.controls = DemoControls(self)
        self.inputs = Inputs(spec, self.queue, self.controls, lambda: self.formats.follow_input())
        self.formats = DemoFormats(spec, self.queue, self.inputs)
        self._tuner = Tuner(spec)
        self._canvas = Canvas(self.formats.image)

    @property
    def parts(self) -> list[object]:
        parts: list[object] = [self]
        parts += [self.controls, self.inputs, self.formats, self.queue] if self.spec.captures else []
        return parts + ([self._tuner] if self.spec.flags & Capability.TUNER else [])

    def has_event(self, kind: int, source: int) -> bool:
        return kind != EventType.CTRL or any(entry.id == source for entry in self.controls.entries)

    def paint(self, sequence: int) -> Sequence[bytes | bytearray]:
        if self._canvas.image != self.formats.image:
            self._canvas = Canvas(self.formats.image)
        return self._canvas.paint(next_scene(self.formats.image, self.controls, self.inputs))

    def _run_sensor(self, stopped: threading.Event, delay: float) -> None:
        super()._run_sensor(stopped, delay)
        with self.lock:
            self._canvas = Canvas(self.formats.image)  # A camera that is off keeps no frame.
