"""One picture, taken through a short stream of its own."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from v4l2d import errors
from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Worker, from_any_thread
from v4l2d.video import convertible
from v4l2d.video.output import Output

from .converter import load_transcoder
from .manager import StreamManager
from .memory import Frame
from .modes import with_fourcc
from .negotiation import requested_size
from .request import SNAPSHOT, Client, Request
from .sink import SKIP, Sink
from .stream import Stream

TYPES = {"jpeg": "MJPG", "png": convertible.PNG}

_LARGEST_PICTURE = 30 << 20  # The system bus drops a connection that sends more than 32 MiB at once.
_LONGEST_WARM_UP = 2.0
_DARK = 24
_STEADY = 2
_THUMBNAIL = Output("GREY", 16, 16)


class _SnapshotSink(Sink):
    """It holds one frame at a time, until that is discarded."""

    def __init__(self, request: Request, on_end: Callable[[Reason], None]) -> None:
        super().__init__(request, on_end)
        self._arrivals: asyncio.Queue[Frame | errors.Error] = asyncio.Queue()
        self._put = from_any_thread(self._arrivals.put_nowait)
        self._held: Frame | None = None
        self._worker = Worker()

    def admit(self, frame: Frame) -> int:
        return SKIP if self._held else frame.sequence

    def collect(self) -> int:
        return self._held is not None

    def tell(self, state: State) -> None:
        if state == State.BLOCKED:
            self._arrivals.put_nowait(errors.Blocked("Access to the camera ended before the picture was taken."))

    def finish(self, reason: Reason, cause: str) -> None:
        kind = errors.Disconnected if reason == Reason.DISCONNECTED else errors.Failed
        text = f"The capture ended before the picture was taken: {reason}. Try again."
        self._arrivals.put_nowait(errors.Timeout(cause) if cause else kind(text))
        # After any conversion that is still reading the frame.
        self._worker.submit(self._release).add_done_callback(lambda _: self.closed.set_result(None))

    async def next_frame(self) -> Frame:
        arrival = await self._arrivals.get()
        if isinstance(arrival, errors.Error):
            raise arrival
        return arrival

    async def discard(self) -> None:
        await self._worker.submit(self._release)

    async def develop(self, output: Output) -> bytes | None:
        """Convert the frame. None if it is corrupt, or the stream has ended."""
        return await self._worker.submit(partial(self._develop, output))

    def _transmit(self, frame: Frame, sequence: int) -> bool:
        frame.buffer.acquire(self)
        self._held = frame
        self._put(frame)
        return True

    def _develop(self, output: Output) -> bytes | None:
        from v4l2d.video.transcoder import Transcoder

        data = Transcoder(self._held.layout, output).convert(self._held.tight_planes()) if self._held else None
        return None if data is None else bytes(data)

    def _release(self) -> None:
        if self._held:
            self._held.buffer.release(self)
            self._held = None


def _plain_request(node: Node, request: Request) -> Request:
    """For the camera's own frames, since only one of them is worth converting."""
    fourcc = with_fourcc(request, node.info, node.title).format
    is_own = any(entry.fourcc == fourcc for entry in node.info.video.formats)
    size = (request.height, request.width) if request.turns_sideways else (request.width, request.height)
    return Request(fourcc if is_own else "", *size, request.fps, transport=SNAPSHOT, io=request.io, queue=1)


async def take_snapshot(
    manager: StreamManager, node: Node, request: Request, client: Client, kind: str
) -> tuple[bytes, Output]:
    manager.policy.check_open()
    stream = None
    try:
        async with asyncio.timeout(DEVICE_TIMEOUT + 5):
            await load_transcoder()
            plain = _plain_request(node, request)
            stream = await manager.open(node, plain, client, lambda asked, _, on_end: _SnapshotSink(asked, on_end))
            size = requested_size(request, *stream.format.output.upright_size)
            output = Output.converted(TYPES[kind], *size, request.flip, request.rotate)
            session = manager.streams.get(stream)
            began = session.run.began if session and session.run else time.monotonic()
            return await _take(stream, output, began + _LONGEST_WARM_UP), output
    except TimeoutError:
        raise errors.Timeout(f"{node.title} sent no usable picture in time. Check its signal, or replug it.") from None
    finally:
        if stream:
            await asyncio.wait([asyncio.ensure_future(manager.close(stream))], timeout=2)


async def _take(stream: Stream, output: Output, warm_at: float) -> bytes:
    sink = stream.sink
    assert isinstance(sink, _SnapshotSink)
    previous = -_DARK
    while True:
        frame = await sink.next_frame()
        is_settled = True
        if (fourcc := frame.layout.image.fourcc) not in convertible.INPUTS:
            raise errors.NotSupported(
                f"{stream.node.title} runs in {fourcc}, which gives no snapshot. Stop the other capture first."
            )
        # A camera that has just started is dark until its exposure has settled.
        if frame.timestamp_ns / 1e9 < warm_at:
            thumbnail = await sink.develop(_THUMBNAIL) or b"\0"
            brightness = sum(thumbnail) // len(thumbnail)
            is_settled, previous = brightness >= _DARK and abs(brightness - previous) <= _STEADY, brightness
        if is_settled and (picture := await sink.develop(output)):
            if len(picture) > _LARGEST_PICTURE:
                raise errors.LimitExceeded("The picture is too large for D-Bus. Ask for JPEG, or for a smaller size.")
            return picture
        await sink.discard()
