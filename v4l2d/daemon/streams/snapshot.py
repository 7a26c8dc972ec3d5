"""One picture: a short stream of the camera's own frames, a choice among them, and an encoder."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from v4l2d import errors
from v4l2d.common.protocol import Reason, State
from v4l2d.daemon.negotiation.demand import with_fourcc
from v4l2d.daemon.negotiation.pending import SNAPSHOT_QUEUE, PendingSnapshot
from v4l2d.daemon.negotiation.request import Client, Request
from v4l2d.daemon.sources.frames import SourceFrame
from v4l2d.daemon.sources.source import Source
from v4l2d.daemon.tasks import DEVICE_TIMEOUT, Worker, from_any_thread, spawn
from v4l2d.daemon.transports.sink import SKIP, Sink
from v4l2d.video import convertible, h264
from v4l2d.video.geometry import Geometry, tagged
from v4l2d.video.output import Output

from . import heap
from .conversion import load_transcoder
from .manager import StreamManager
from .stream import ClientStream

if TYPE_CHECKING:
    from v4l2d.video.convert.transcoder import Transcoder

TYPES = {"jpeg": "MJPG", "png": convertible.PNG}
_LARGEST_PICTURE = 30 << 20  # The system bus drops a connection that sends more than 32 MiB at once.
_THUMBNAIL = Output("GREY", 16, 16)

_WARM_UP = 2.0  # From the camera's first frame. After it, the picture is taken to be as good as it gets.
_DARK = 24
_STEADY = 2
_FRAMES_COMPARED = 4
_LONGEST_LOOK = 1.0
_MOST_UNDECODED = 120  # Before the first picture. H.264 is exempt, since it may be waiting for a keyframe.


class Snapshot(NamedTuple):
    picture: bytes
    output: Output
    geometry: Geometry


class _SnapshotSink(Sink):
    """It holds a few frames, until each is discarded."""

    def __init__(self, request: Request, on_end: Callable[[Reason], None]) -> None:
        super().__init__(request, on_end)
        self._arrivals: asyncio.Queue[SourceFrame | errors.Error] = asyncio.Queue()
        self._put = from_any_thread(self._arrivals.put_nowait)
        self._held: deque[SourceFrame] = deque()
        self._left_in_burst = 0
        self._worker = Worker()
        self._transcoder: Transcoder | None = None

    def admit(self, frame: SourceFrame) -> int:
        if not self._held or frame.layout.image.fourcc in h264.FORMATS:
            self._left_in_burst = SNAPSHOT_QUEUE - len(self._held)
        return frame.sequence if self._left_in_burst > 0 else SKIP

    def collect(self) -> int:
        return len(self._held)

    def tell(self, state: State) -> None:
        if state == State.BLOCKED:
            self._arrivals.put_nowait(errors.Blocked("Access to the camera ended before the picture was taken."))

    def finish(self, reason: Reason, cause: str) -> None:
        kind: type[errors.Error] = errors.Disconnected if reason == Reason.DISCONNECTED else errors.Failed
        text = f"The capture ended before the picture was taken: {reason}. Try again."
        if reason == Reason.DENIED:
            kind, text = errors.NotAuthorized, "A new rule denies this program the camera. See `v4l2dctl rules`."
        self._arrivals.put_nowait(errors.Timeout(cause) if cause else kind(text))
        try:  # On the worker, so that it comes after any conversion that is still reading a frame.
            self._worker.submit(self._release_all).add_done_callback(lambda _: self.closed.set_result(None))
        except errors.LimitExceeded:  # The worker has no thread, so it reads nothing.
            self._release_all()
            self.closed.set_result(None)

    async def next_frame(self) -> SourceFrame:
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

    def _transmit(self, frame: SourceFrame, sequence: int) -> bool:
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


async def take_snapshot(
    manager: StreamManager, source: Source, request: Request, client: Client, kind: str
) -> Snapshot:
    manager.check_may_capture(source, client)
    request = with_fourcc(request, source.modes(), source.title)
    pending = PendingSnapshot(request, TYPES[kind], source.title, manager.quota_check(source, client))
    stream, deadline = None, time.monotonic() + DEVICE_TIMEOUT + 5
    try:
        async with asyncio.timeout_at(deadline):
            await load_transcoder()
            stream = await manager.join(source, pending, client, lambda asked, _, on_end: _SnapshotSink(asked, on_end))
        output = stream.format.picture
        assert output
        picture = await _take(manager, stream, output, deadline)
    except TimeoutError:
        raise errors.Timeout(
            f"{source.title} sent no usable picture in time. Check its signal, or replug it."
        ) from None
    finally:
        if stream:
            await asyncio.wait([spawn(manager.close(stream))], timeout=2)
    if len(picture) > _LARGEST_PICTURE:
        raise errors.LimitExceeded("The picture is too large for D-Bus. Ask for JPEG, or for a smaller size.")
    geometry = stream.format.geometry.after(output, stream.format.output.height)
    return Snapshot(tagged(picture, geometry.sample_aspect), output, geometry)


async def _take(manager: StreamManager, stream: ClientStream, output: Output, deadline: float) -> bytes:
    sink, source = stream.sink, stream.source
    assert isinstance(sink, _SnapshotSink)
    judge, undecoded = ExposureJudge(may_blink=source.is_infrared), 0
    try:
        async with asyncio.timeout_at(deadline):
            while True:
                frame = await sink.next_frame()
                if (fourcc := frame.layout.image.fourcc) not in convertible.INPUTS:
                    raise errors.NotSupported(
                        f"{source.title} runs in {fourcc}, which gives no snapshot. Stop the other capture first."
                    )
                if not await sink.decode(output):
                    undecoded += 1
                    is_hopeless = undecoded >= _MOST_UNDECODED and fourcc not in h264.FORMATS
                    if is_hopeless and not judge.has_seen_a_frame:
                        raise TimeoutError
                    continue
                session = manager.streams.get(stream)
                first_frame_at = (session and session.first_frame_at) or time.monotonic()
                is_warm = time.monotonic() >= first_frame_at + _WARM_UP
                if fourcc in convertible.DEEP:  # Its values are no brightness. A sensor that is not ready sends zeros.
                    is_good = is_warm or any(await sink.render(replace(_THUMBNAIL, fourcc="Y16")))
                else:
                    is_good = judge.is_good(await sink.render(_THUMBNAIL), is_warm, time.monotonic())
                if is_good:
                    break
    except TimeoutError:  # With a very long exposure, one frame is all that there is time for.
        if undecoded and not judge.has_seen_a_frame:
            raise errors.Timeout(
                f"{source.title} sent no usable picture: none of its {undecoded} frames could be decoded. "
                "Try another format or size. `v4l2dctl doctor` looks for the cause."
            ) from None
        if not judge.has_seen_a_frame:
            raise
    if picture := await sink.render(output):
        return picture
    raise TimeoutError


class ExposureJudge:
    """It chooses the frame: a lit one, once the exposure has settled."""

    def __init__(self, may_blink: bool) -> None:
        """An infrared emitter may light only every other frame."""
        self._may_blink = may_blink
        self._recent: deque[int] = deque(maxlen=_FRAMES_COMPARED)
        self._previous = -_DARK  # Of the last frame that was not one of the unlit.
        self._began = 0.0

    @property
    def has_seen_a_frame(self) -> bool:
        return bool(self._recent)

    def is_good(self, thumbnail: bytes, is_warm: bool, now: float) -> bool:
        brightness = sum(thumbnail) // max(len(thumbnail), 1)
        self._began = self._began or now
        self._recent.append(brightness)
        has_looked_enough = len(self._recent) == _FRAMES_COMPARED or now >= self._began + _LONGEST_LOOK
        if brightness + _STEADY < max(self._recent) * 2 // 3:
            return False
        is_steady, self._previous = abs(brightness - self._previous) <= _STEADY, brightness
        if brightness < _DARK or (self._may_blink and len(self._recent) == 1):
            return is_warm and has_looked_enough
        return is_warm or is_steady
