"""One picture, taken through a short stream of its own."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from v4l2d import errors
from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.negotiation.demand import with_fourcc
from v4l2d.daemon.negotiation.request import SNAPSHOT, Client, Request
from v4l2d.daemon.negotiation.stream_format import requested_size
from v4l2d.daemon.sources.frames import Frame
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Worker, from_any_thread
from v4l2d.daemon.transports.sink import SKIP, Sink
from v4l2d.video import convertible, h264
from v4l2d.video.geometry import Geometry, tagged
from v4l2d.video.output import Output

from . import heap
from .conversion import load_transcoder
from .exposure import WARM_UP, ExposureJudge
from .manager import StreamManager
from .stream import Stream

if TYPE_CHECKING:
    from v4l2d.video.convert.transcoder import Transcoder

TYPES = {"jpeg": "MJPG", "png": convertible.PNG}
_LARGEST_PICTURE = 30 << 20  # The system bus drops a connection that sends more than 32 MiB at once.
_BURST = 4  # Frames in a row, so that an emitter that lights every other one cannot be missed.
_THUMBNAIL = Output("GREY", 16, 16)
_T = TypeVar("_T")


class Snapshot(NamedTuple):
    picture: bytes
    output: Output
    geometry: Geometry


class _SnapshotSink(Sink):
    """It holds a few frames, until each is discarded."""

    def __init__(self, request: Request, on_end: Callable[[Reason], None]) -> None:
        super().__init__(request, on_end)
        self._arrivals: asyncio.Queue[Frame | errors.Error] = asyncio.Queue()
        self._put = from_any_thread(self._arrivals.put_nowait)
        self._held: deque[Frame] = deque()
        self._left_in_burst = 0
        self._worker = Worker()
        self._transcoder: Transcoder | None = None

    def admit(self, frame: Frame) -> int:
        if not self._held or frame.layout.image.fourcc in h264.FORMATS:
            self._left_in_burst = _BURST - len(self._held)
        return frame.sequence if self._left_in_burst > 0 else SKIP

    def collect(self) -> int:
        return len(self._held)

    def tell(self, state: State) -> None:
        if state == State.BLOCKED:
            self._arrivals.put_nowait(errors.Blocked("Access to the camera ended before the picture was taken."))

    def finish(self, reason: Reason, cause: str) -> None:
        kind = errors.Disconnected if reason == Reason.DISCONNECTED else errors.Failed
        text = f"The capture ended before the picture was taken: {reason}. Try again."
        self._arrivals.put_nowait(errors.Timeout(cause) if cause else kind(text))
        # After any conversion that is still reading a frame, or using its memory.
        self._worker.submit(self._release_all).add_done_callback(lambda _: self.closed.set_result(None))

    async def next_frame(self) -> Frame:
        arrival = await self._arrivals.get()
        if isinstance(arrival, errors.Error):
            raise arrival
        return arrival

    async def decode(self, output: Output) -> bool:
        """Decode and discard the frame that came last. False if it is corrupt, or the stream has ended."""
        return await self._worker.submit(partial(self._decode, output))

    async def render(self, output: Output) -> bytes:
        """Of the last frame that was decoded. Empty if there is none."""
        return await self._worker.submit(lambda: bytes((self._transcoder and self._transcoder.render(output)) or b""))

    def _transmit(self, frame: Frame, sequence: int) -> bool:
        frame.buffer.acquire(self)
        self._left_in_burst -= 1
        self._held.append(frame)
        self._put(frame)
        return True

    def _decode(self, output: Output) -> bool:
        from v4l2d.video.convert.transcoder import Transcoder

        if not self._held:
            return False
        frame = self._held[0]
        try:
            if self._transcoder is None or self._transcoder.source is not frame.layout:
                self._transcoder = Transcoder(frame.layout, output)
            return self._transcoder.decode(frame.tight_planes(), frame.sequence)
        finally:
            self._held.popleft().buffer.release(self)

    def _release_all(self) -> None:
        while self._held:
            self._held.pop().buffer.release(self)
        self._transcoder = None
        heap.trim()


def _plain_request(node: Node, request: Request, kind: str) -> Request:
    """For the camera's own frames, since only one of them is worth converting."""
    fourcc = with_fourcc(request, node.info, node.title).format
    is_own = any(entry.fourcc == fourcc for entry in node.info.video.formats)
    size = (request.height, request.width) if request.turns_sideways else (request.width, request.height)
    plain = Request(fourcc if is_own else "", *size, request.fps, transport=SNAPSHOT, io=request.io, queue=_BURST)
    return replace(plain, picture=replace(request, format=TYPES[kind]))


async def take_snapshot(manager: StreamManager, node: Node, request: Request, client: Client, kind: str) -> Snapshot:
    manager.policy.check_open()
    stream, deadline = None, time.monotonic() + DEVICE_TIMEOUT + 5
    try:
        async with asyncio.timeout_at(deadline):
            await load_transcoder()
            plain = _plain_request(node, request, kind)
            stream = await manager.open(node, plain, client, lambda asked, _, on_end: _SnapshotSink(asked, on_end))
        size = requested_size(request, *stream.format.output.upright_size)
        output = Output.converted(TYPES[kind], *size, request.flip, request.rotate, stretch=kind == "jpeg")
        output = replace(output, quality=request.quality or output.quality)
        picture = await _take(manager, stream, output, deadline)
    except TimeoutError:
        raise errors.Timeout(f"{node.title} sent no usable picture in time. Check its signal, or replug it.") from None
    finally:
        if stream:
            await asyncio.wait([asyncio.ensure_future(manager.close(stream))], timeout=2)
    if len(picture) > _LARGEST_PICTURE:
        raise errors.LimitExceeded("The picture is too large for D-Bus. Ask for JPEG, or for a smaller size.")
    geometry = stream.format.geometry.after(output, stream.format.output.height)
    return Snapshot(tagged(picture, geometry.sample_aspect), output, geometry)


async def _take(manager: StreamManager, stream: Stream, output: Output, deadline: float) -> bytes:
    sink, node = stream.sink, stream.node
    assert isinstance(sink, _SnapshotSink)
    judge = ExposureJudge(may_blink=node.name in node.device.hardware.infrared)
    try:
        async with asyncio.timeout_at(deadline):
            while True:
                frame = await sink.next_frame()
                if (fourcc := frame.layout.image.fourcc) not in convertible.INPUTS:
                    raise errors.NotSupported(
                        f"{node.title} runs in {fourcc}, which gives no snapshot. Stop the other capture first."
                    )
                if not await sink.decode(output):
                    continue
                session = manager.streams.get(stream)
                first_frame_at = (session and session.run and session.run.first_frame_at) or time.monotonic()
                is_warm = time.monotonic() >= first_frame_at + WARM_UP
                if fourcc in convertible.DEEP:  # Its values are no brightness. A sensor that is not ready sends zeros.
                    is_good = is_warm or any(await sink.render(replace(_THUMBNAIL, fourcc="Y16")))
                else:
                    is_good = judge.is_good(await sink.render(_THUMBNAIL), is_warm, time.monotonic())
                if is_good:
                    break
    except TimeoutError:  # With a very long exposure, one frame is all that there is time for.
        if not judge.has_seen_a_frame:
            raise
    if picture := await sink.render(output):
        return picture
    raise TimeoutError
