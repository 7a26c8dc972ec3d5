"""One picture, taken through a short stream of its own."""

import asyncio
import importlib
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from v4l2d import errors
from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.devices.node import Node
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Worker, from_any_thread
from v4l2d.video import convertible

from .fanout import Sink
from .manager import StreamManager
from .memory import Frame
from .modes import with_fourcc
from .output import Output, choose_output
from .request import SNAPSHOT, Client, Request
from .stream import Stream

TYPES = {"jpeg": "MJPG", "png": convertible.PNG}

_LARGEST_PICTURE = 30 << 20  # The system bus drops a connection that sends more than 32 MiB at once.
_LONGEST_WARM_UP = 2.0
_DARK = 24
_STEADY = 2
_THUMBNAIL = Output("GREY", 16, 16)


class _SnapshotSink(Sink):
    def __init__(self, request: Request, on_end: Callable[[Reason], None]) -> None:
        super().__init__(request, on_end)
        self._news: asyncio.Queue[Frame | errors.Error] = asyncio.Queue()
        self._put = from_any_thread(self._news.put_nowait)
        self._is_wanted = True

    def offer(self, frame: Frame) -> None:
        if self._is_wanted:
            self._is_wanted = False
            self.sent += 1
            self._put(frame)

    def tell(self, state: State) -> None:
        if state == State.BLOCKED:
            self._news.put_nowait(errors.Blocked("Access to the camera ended before the picture was taken."))

    def finish(self, reason: Reason) -> None:
        kind = errors.Disconnected if reason == Reason.DISCONNECTED else errors.Failed
        self._news.put_nowait(kind(f"The capture ended before the picture was taken: {reason}. Try again."))
        self.closed.set_result(None)

    async def next_frame(self) -> Frame:
        if self._news.empty() and self.sent:
            self._is_wanted = True
        news = await self._news.get()
        if isinstance(news, errors.Error):
            raise news
        return news


def _develop(frame: Frame, output: Output) -> bytes | None:
    from .transcoder import Transcoder

    data = Transcoder(frame.layout, output).convert(frame)
    return None if data is None else bytes(data)


def _own_format(node: Node, request: Request) -> str:
    """The format that was asked for, if the camera has it. A running camera's own is as good."""
    fourcc = with_fourcc(request, node.info, node.title).format
    is_native = any(entry.fourcc == fourcc for entry in node.info.video.formats)
    return fourcc if is_native and not node.device.captures else ""


async def take_snapshot(
    manager: StreamManager, node: Node, request: Request, client: Client, kind: str
) -> tuple[bytes, Output]:
    manager.check_open()
    worker = Worker()
    stream = None
    try:
        async with asyncio.timeout(DEVICE_TIMEOUT + 5):
            await worker.submit(lambda: importlib.import_module(".transcoder", __package__))
            # The stream takes the camera's own frames, since only one of them is worth converting.
            size = (request.height, request.width) if request.turns_sideways else (request.width, request.height)
            plain = Request(_own_format(node, request), *size, request.fps, transport=SNAPSHOT, io=request.io, queue=1)
            stream = await manager.open(node, plain, client, lambda asked, _, on_end: _SnapshotSink(asked, on_end))
            return await _take(manager, stream, replace(request, format=TYPES[kind]), worker)
    except TimeoutError:
        raise errors.Timeout(f"{node.title} sent no usable picture in time. Check its signal, or replug it.") from None
    finally:
        if stream:
            await asyncio.wait([asyncio.ensure_future(manager.close(stream))], timeout=2)


async def _take(manager: StreamManager, stream: Stream, request: Request, worker: Worker) -> tuple[bytes, Output]:
    assert isinstance(stream.sink, _SnapshotSink)
    loop = manager.streams[stream].loop
    warm_at = (loop.began if loop else time.monotonic()) + _LONGEST_WARM_UP
    previous = -_DARK
    while True:
        frame = await stream.sink.next_frame()
        image = frame.layout.image
        if image.fourcc not in convertible.INPUTS:
            raise errors.NotSupported(
                f"{stream.node.title} runs in {image.fourcc}, which gives no snapshot. Stop the other capture first."
            )
        # A camera that has just started is dark until its exposure has settled.
        if frame.timestamp_ns / 1e9 < warm_at:
            thumbnail = await worker.submit(partial(_develop, frame, _THUMBNAIL)) or b"\0"
            brightness = sum(thumbnail) // len(thumbnail)
            is_settled, previous = brightness >= _DARK and abs(brightness - previous) <= _STEADY, brightness
            if not is_settled:
                continue
        output = choose_output(image, request)
        if picture := await worker.submit(partial(_develop, frame, output)):
            if len(picture) > _LARGEST_PICTURE:
                raise errors.LimitExceeded("The picture is too large for D-Bus. Ask for JPEG, or for a smaller size.")
            return picture, output
