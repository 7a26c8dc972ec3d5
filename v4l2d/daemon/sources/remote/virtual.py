"""A camera of a fixed size and rate that shows whatever a user's program sends, and black while none does."""

import asyncio
import mmap
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar

from v4l2d import errors
from v4l2d.common.source.wire import LARGEST_SCALED_AREA
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.sources.frames import Buffer, FrameReceiver
from v4l2d.daemon.sources.source import CameraFormat, Mode, ModeList, Report, Run, RunRequest, Source, Started, Stopped
from v4l2d.daemon.tasks import from_any_thread, start_thread
from v4l2d.kernel.constants import Colorspace
from v4l2d.kernel.formats import FormatInfo, FrameSize, ImageFormat, Span
from v4l2d.video import convertible, pixels
from v4l2d.video.black import black_frame
from v4l2d.video.layout import Layout, packed_image
from v4l2d.video.output import Output, colour_encoding

from .link import IncomingFrame, LinkNews, ProducerLink
from .messages import ProducerHello, ProducerLimits, SentFormat
from .outlet import FrameOutlet
from .run import RemoteRun

if TYPE_CHECKING:
    from v4l2d.video.convert.letterbox import Letterbox

LARGEST_PIXEL = 4  # In bytes. The producer chooses the format.
_COPIES_OF_A_FRAME = 5  # Two shared buffers, the one that is scaled, and two steps of the conversion.
_STALL, _LONGEST_STALL = 1.0, 5.0
_RATE_TOLERANCE = 1.02  # A filter's real camera has a clock of its own.
_RESTART_GRACE = 0.25  # A run that starts this soon after the last one continues it, and the producer hears nothing.
_FOLLOW_INTERVAL = 2.0  # The least time between two restarts for a producer's format.
_MOST_LINKS = 32  # For each user. It counts those whose thread has yet to end.


class VirtualSource(Source):
    """Its format follows the producer's, so that a client which wants that format gets it unconverted."""

    _links_by_user: ClassVar[Counter[int]] = Counter()

    def __init__(self, width: int, height: int, fps: float, store: Store, check_memory: Callable[[int], None]) -> None:
        """`check_memory` raises if its owner has no room for a `producer_memory`."""
        super().__init__(store)
        self.width, self.height, self.fps = width, height, fps
        self._limits = ProducerLimits(
            convertible.FEEDABLE,
            max(width * height, LARGEST_SCALED_AREA),
            most_buffers=2,
            largest_json=4096,
            fastest=fps * _RATE_TOLERANCE,
            takes_descriptors=False,
        )
        self._image = self._plain_image("YUYV")  # What a run gives if nobody needs another format.
        self._shown: ImageFormat | None = None  # What the present run gives, or the one that has just ended.
        self._link: ProducerLink | None = None
        self._check_memory = check_memory
        self.producer_memory = 0  # For frames that are larger than any of the camera's own.
        self._has_greeted = self._is_wanted = False
        self._run: _VirtualRun | None = None
        self._loop = asyncio.get_running_loop()
        self._idle_timer: asyncio.TimerHandle | None = None
        self._follow_timer: asyncio.TimerHandle | None = None
        self._may_follow_at = 0.0
        self._is_settled = threading.Event()  # Clear during a restart for the producer's format.
        self._is_settled.set()
        self._uncount_on_loop = from_any_thread(self._links_by_user.subtract)
        self._forget_on_loop = from_any_thread(self._forget)
        self._take_news_on_loop = from_any_thread(self._take_news)

    @property
    def has_producer(self) -> bool:
        return self._link is not None

    def connect_producer(self, uid: int) -> int:
        """Returns the producer's end of a new socket, which the caller closes."""
        if self._link and self._link.is_open:
            raise errors.Busy(f"{self.title} has a producer already. Stop that one, or add another virtual camera.")
        if self._links_by_user[uid] >= _MOST_LINKS:
            raise errors.LimitExceeded(f"One user may have {_MOST_LINKS} producers. Stop one of them.")
        self._hang_up(errors.Failed("The producer has hung up."))
        ours, theirs = socket.socketpair()
        with theirs:
            link = ProducerLink(ours, self._limits, self)
            try:
                start_thread("producer", partial(self._serve, link, uid))
            except errors.Error:
                ours.close()
                raise
            self._link = link
            self._links_by_user[uid] += 1
            self.properties_changed.emit()
            return theirs.detach()

    def close(self) -> None:
        self._hang_up(errors.Disconnected(f"{self.title} was removed."))

    def modes(self) -> ModeList:
        """Grey is never the only format, or a stream that began with it would lose the next producer's colours."""
        size = FrameSize(Span(self.width, self.width), Span(self.height, self.height), (self.fps,))
        own = self._image.fourcc
        fourccs = ("RGB3", own) if own in pixels.COLOURLESS else (own,)
        formats = tuple(FormatInfo(fourcc, fourcc, False, (size,)) for fourcc in fourccs)
        return ModeList(formats, (self.width, self.height), self.fps)

    async def try_mode(self, mode: Mode) -> CameraFormat:
        return self._camera_for(mode)

    def start(self, request: RunRequest, receiver: FrameReceiver, report: Report) -> Run:
        camera = self._camera_for(request.mode)
        run = _VirtualRun(self, camera, receiver, report)
        run.begin()
        self._run, self._shown = run, camera.layout.image
        if self._idle_timer:
            self._idle_timer.cancel()
        return run

    @property
    def sent(self) -> SentFormat | None:
        return self._link.sent if self._link else None

    def note_flowing(self) -> None:
        self._is_settled.set()
        if not self._is_wanted:
            self._is_wanted = True
            self._tell_producer()

    def note_stopped(self) -> None:
        self._run, self._idle_timer = None, self._loop.call_later(_RESTART_GRACE, self._go_idle)

    def on_news(self, link: ProducerLink, news: LinkNews) -> None:
        """The link waits for the event loop, so that no frame is lost in the restart that its own format causes."""
        is_taken = threading.Event()
        self._take_news_on_loop(link, news, is_taken)
        if is_taken.wait(_STALL):
            self._is_settled.wait(_STALL)

    def on_frame(self, link: ProducerLink, frame: IncomingFrame) -> None:
        if link is self._link and (run := self._run) and run.is_flowing:
            run.on_frame(frame)

    def on_closed(self, link: ProducerLink, error: errors.Error) -> None:
        self._forget_on_loop(link, error)

    def _serve(self, link: ProducerLink, uid: int) -> None:
        try:
            link.serve()
        finally:
            self._uncount_on_loop([uid])

    def _plain_image(self, fourcc: str) -> ImageFormat:
        if convertible.is_yuv(fourcc) and (self.width % 2 or self.height % 2):
            fourcc = "RGB3"
        return replace(packed_image(fourcc, self.width, self.height), colorspace=Colorspace.SRGB)

    def _image_for(self, sent: ImageFormat) -> ImageFormat:
        is_yuv = convertible.is_yuv(sent.fourcc)
        image = self._plain_image(sent.fourcc if sent.fourcc in convertible.OUTPUTS else "YUYV" if is_yuv else "RGB3")
        if convertible.is_yuv(image.fourcc):
            return replace(image, encoding=sent.encoding, quantization=sent.quantization)
        return image

    def _camera_for(self, mode: Mode) -> CameraFormat:
        """A restart in the same format keeps the colours, since a stream with `native` could not follow."""
        known = (image for image in (self._shown, self._image) if image and image.fourcc == mode.fourcc)
        image = next(known, None) or self._plain_image(mode.fourcc)
        return CameraFormat(mode, Layout(image, compressed=False), self.fps)

    def _go_idle(self) -> None:
        self._shown = None
        self._is_settled.set()
        if self._is_wanted:
            self._is_wanted = False
            self._tell_producer()

    def _tell_producer(self) -> None:
        if self._link and self._has_greeted:
            if self._is_wanted and self._shown:
                self._link.tell("start", format=self._shown.fourcc, width=self.width, height=self.height, fps=self.fps)
            else:
                self._link.tell("stop")

    def _hang_up(self, error: errors.Error) -> None:
        link, self._link, self._has_greeted = self._link, None, False
        self.producer_memory = 0
        if link:
            link.close(error)
            if self._run:
                self._run.go_black()

    def _take_news(self, link: ProducerLink, news: LinkNews, is_taken: threading.Event) -> None:
        try:
            if link is self._link:
                self._act_on(link, news)
        except errors.LimitExceeded as error:
            link.close(error)
        finally:
            is_taken.set()

    def _act_on(self, link: ProducerLink, news: LinkNews) -> None:
        if isinstance(news, ProducerHello | SentFormat) and link.sent:
            self._charge_for(link.sent)
            if not self._follow_timer:
                self._follow_format()
        if isinstance(news, ProducerHello):
            self._has_greeted = True
            self._tell_producer()

    def _forget(self, link: ProducerLink, error: errors.Error) -> None:
        if link is self._link:
            self._hang_up(error)
            self.properties_changed.emit()

    def _charge_for(self, sent: SentFormat) -> None:
        self.producer_memory = 0
        if sent.size > self.width * self.height * LARGEST_PIXEL:
            self._check_memory(sent.size * _COPIES_OF_A_FRAME)
            self.producer_memory = sent.size * _COPIES_OF_A_FRAME

    def _follow_format(self) -> None:
        """A restart lets the session choose the mode anew. The streams keep their formats."""
        self._follow_timer, sent = None, self.sent
        if not sent or (image := self._image_for(sent.image)) == self._image:
            return
        if self._run and (wait := self._may_follow_at - self._loop.time()) > 0:
            self._follow_timer = self._loop.call_later(wait, self._follow_format)
            return
        is_other_format, self._image = image.fourcc != self._image.fourcc, image
        if is_other_format:
            self.properties_changed.emit()
            if self._run:
                self._may_follow_at = self._loop.time() + _FOLLOW_INTERVAL
                self._is_settled.clear()
                self._run.stop()


class _VirtualRun(RemoteRun):
    """The link's thread publishes the producer's frames, and the run's own thread the black ones."""

    def __init__(self, source: VirtualSource, camera: CameraFormat, receiver: FrameReceiver, report: Report) -> None:
        super().__init__(report)
        self.outlet = self._outlet = FrameOutlet(camera, receiver, report)
        self._source, self._camera = source, camera
        self._output = Output.of(camera.layout)
        self._black_at = 0.0  # When the next black frame is due, unless the producer sends one first.
        self._black_buffers: set[Buffer] = set()
        self._letterbox: Letterbox | None = None
        self._checked: SentFormat | None = None

    def proceed(self) -> None:
        if sent := self._source.sent:
            self.await_producer(sent)
        super().proceed()
        self._source.note_flowing()

    def await_producer(self, sent: SentFormat) -> None:
        period = 1 / min(sent.fps or self._camera.fps, self._camera.fps)
        self._black_at = time.monotonic() + max(_STALL, min(3 * period, _LONGEST_STALL), 1.5 / self._camera.fps)

    def go_black(self) -> None:
        self._black_at = min(self._black_at, time.monotonic() + 1 / self._camera.fps)
        self._wakeup.set()

    def on_frame(self, frame: IncomingFrame) -> None:
        if frame.sent is not self._checked:
            self._letterbox = None  # Free its memory before the next is allocated.
            self._letterbox, self._checked = self._letterbox_for(frame.sent), frame.sent
        self._outlet.publish(partial(self._fill, frame, self._letterbox), frame.timestamp_ns, frame.sequence)

    def _letterbox_for(self, sent: SentFormat) -> "Letterbox | None":
        if Output.of(Layout(sent.image, compressed=False)) == self._output:
            return None
        from v4l2d.video.convert.letterbox import Letterbox  # It loads PyAV.

        return Letterbox(sent.layout(), self._output)

    def _fill(self, frame: IncomingFrame, letterbox: "Letterbox | None", buffer: Buffer) -> bool:
        outlet = self._outlet
        self._black_buffers.discard(buffer)
        memory, layout = (letterbox.memory, letterbox.layout) if letterbox else (buffer.memory, outlet.layout)
        if not frame.copy_to(memory, layout, lambda: outlet.is_open):
            return False
        self.await_producer(frame.sent)
        if letterbox:
            letterbox.render(buffer.memory)
        return True

    def _capture(self) -> None:
        self._report(Started(self._camera, "copy"))
        period = 1 / self._camera.fps
        while not self._ending:
            now = time.monotonic()
            if not self.is_flowing:
                self._sleep(None)
            elif now < self._black_at:
                self._sleep(self._black_at - now)
            else:
                is_on_time = now < self._black_at + period
                self._black_at = (self._black_at if is_on_time else now) + period
                self._outlet.publish(self._fill_black)

    def _fill_black(self, buffer: Buffer) -> bool:
        """A buffer that is black already costs nothing."""
        if buffer not in self._black_buffers:
            self._black_buffers.difference_update([each for each in self._black_buffers.copy() if each.is_retired])
            _blacken(buffer.memory, self._camera.layout.image)
            self._black_buffers.add(buffer)
        return True

    def _finish(self, ending: Stopped) -> None:
        self._letterbox = None
        self._source.note_stopped()
        super()._finish(ending)


def _blacken(memory: mmap.mmap, image: ImageFormat) -> None:
    black = black_frame(image.fourcc, image.width, image.height, colour_encoding(image)[1] == "full")
    memory[: len(black)] = black
