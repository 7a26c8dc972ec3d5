"""What one user may take. docs/administration.md lists these; all are well above real use."""

import logging
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from v4l2d import errors
from v4l2d.daemon.negotiation.request import Client, Request
from v4l2d.daemon.negotiation.stream_format import StreamFormat
from v4l2d.daemon.sources.frames import Buffer
from v4l2d.daemon.sources.source import DRIVER_BUFFERS, Source
from v4l2d.kernel.formats import ImageFormat
from v4l2d.kernel.inotify import Deletions
from v4l2d.video import convertible
from v4l2d.video.footprint import parallel_decoding_memory, working_memory
from v4l2d.video.layout import Layout
from v4l2d.video.view import View

from .stream import ClientStream

log = logging.getLogger(__name__)

MOST_STREAMS = 64
MOST_CONVERSIONS = 8
MOST_MEMORY = 2 << 30


class _Use(NamedTuple):
    """What one stream ties up."""

    source: Source
    queue: int
    format: StreamFormat
    camera_layout: Layout
    is_converted: bool


class Quota:
    """A stream is charged until all of it is freed, which can be well after its end."""

    def __init__(self) -> None:
        self.streams: set[ClientStream] = set()
        self.kept_buffers = KeptBuffers()
        self.virtual_memory: Callable[[int], int] = lambda uid: 0  # What a user's virtual cameras are charged.

    def charge(self, stream: ClientStream) -> None:
        self.streams.add(stream)
        stream.sink.closed.add_done_callback(lambda _: self._forget_freed())

    def check(self, source: Source, client: Client, request: Request, negotiated: StreamFormat, layout: Layout) -> None:
        """`layout` is the camera's with the new stream. It may turn the user's other streams into conversions."""
        is_converted = negotiated.converted and not negotiated.picture
        uses = [*self._uses(client.uid, source, layout), _Use(source, request.queue, negotiated, layout, is_converted)]
        if len(uses) > MOST_STREAMS:
            excess = f"{MOST_STREAMS} streams"
        elif len(_conversions(uses)) > MOST_CONVERSIONS:
            excess = f"{MOST_CONVERSIONS} different conversions and snapshots"
        elif self._besides_streams(client.uid) + _memory(uses) > MOST_MEMORY and not self._may_exceed(client.uid, uses):
            excess = f"{MOST_MEMORY >> 30} GiB of memory for frames and conversions"
        else:
            return
        if len(uses) == 1 and not self._besides_streams(client.uid):
            raise errors.LimitExceeded(
                f"This alone needs more than one user's {excess}. Ask for a smaller size or queue."
            )
        raise errors.LimitExceeded(
            f"One user may have {excess} at a time. Close a stream (`v4l2dctl who` lists the running ones), "
            "let go of the frames of ended ones, remove a virtual camera, or ask for less."
        )

    def check_virtual_camera(self, uid: int, size: int) -> None:
        """`size` is what a new camera, or the large frames of its producer, will be charged, in bytes."""
        if self._besides_streams(uid) + _memory(list(self._uses(uid))) + size > MOST_MEMORY:
            raise errors.LimitExceeded(
                f"One user may have {MOST_MEMORY >> 30} GiB of memory for streams and virtual cameras, and this one "
                f"needs {size >> 20} MiB. Give it a smaller size, remove another, or close a stream."
            )

    def _besides_streams(self, uid: int) -> int:
        return self.kept_buffers.size_for(uid) + self.virtual_memory(uid)

    def _may_exceed(self, uid: int, uses: list[_Use]) -> bool:
        """One snapshot at a time may, if it enlarges nothing and the daemon has room. It comes last in `uses`."""
        new = uses[-1]
        picture, image = new.format.picture, new.camera_layout.image
        if not picture or picture.width * picture.height > image.width * image.height:
            return False
        if any(stream.format.picture for stream in self.streams):
            return False
        users = {stream.client.uid for stream in self.streams} - {uid}
        others = [use for user in users for use in self._uses(user, new.source, new.camera_layout)]
        return sum(map(self._besides_streams, {uid, *users})) + _memory(uses + others) <= 2 * MOST_MEMORY

    def _uses(self, uid: int, source: Source | None = None, layout: Layout | None = None) -> Iterator[_Use]:
        for stream in [stream for stream in self.streams if stream.client.uid == uid]:
            stream.sink.settle()
        self._forget_freed()
        for stream in (stream for stream in self.streams if stream.client.uid == uid):
            if layout and stream.source is source and not stream.reason:
                camera_layout, is_converted = layout, stream.needs_converter(layout)
            else:
                camera_layout = stream.camera_layout or layout or stream.format.output.layout()
                was_converted = stream.camera_layout is not None and stream.needs_converter(camera_layout)
                is_converted = was_converted and not stream.is_done_converting
            yield _Use(stream.source, stream.request.queue, stream.format, camera_layout, is_converted)

    def _forget_freed(self) -> None:
        self.streams = {each for each in self.streams if not (each.sink.closed.done() and each.is_done_converting)}


def _conversions(uses: list[_Use]) -> list[_Use]:
    """Streams with the same output share one. Each snapshot has its own."""
    shared = {(use.source, use.format.output): use for use in uses if use.is_converted}
    return [*shared.values(), *(use for use in uses if use.format.picture)]


def _memory(uses: list[_Use]) -> int:
    """The frames that each stream may hold, the driver's of each camera, and what conversions and decoders work in."""
    held = sum(
        (use.format.output.layout() if use.is_converted else use.camera_layout).buffer_size * (use.queue + 1)
        for use in uses
    )
    cameras = {use.source: use.camera_layout.buffer_size * DRIVER_BUFFERS for use in uses}
    working = sum(_working_memory(use.format, use.camera_layout.image, use.source.view) for use in _conversions(uses))
    decoders = {use.source: parallel_decoding_memory(use.camera_layout.image) for use in uses if use.is_converted}
    return held + sum(cameras.values()) + working + sum(decoders.values())


def _working_memory(negotiated: StreamFormat, image: ImageFormat, view: View) -> int:
    if image.fourcc not in convertible.INPUTS:
        return 0
    if negotiated.picture:
        return working_memory(image, negotiated.picture, is_snapshot=True)
    return working_memory(image, replace(negotiated.output, view=view)) if negotiated.output.can_be_made else 0


@dataclass
class _KeptBuffer:
    buffer: Buffer
    size: int
    users: set[int] = field(default_factory=set)

    def counts_against(self, uid: int) -> bool:
        """The kernel does not say who keeps it, so charge its only user, or the one whose leaving retired it."""
        is_theirs = self.users == {uid} or (uid in self.users and self.buffer.retired_for == uid)
        return is_theirs and not self.buffer.descriptors


class KeptBuffers:
    """Buffers that the daemon has closed and a client still keeps. They count as the memory of our unit."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[int, _KeptBuffer] = {}  # By their watches.
        self._deletions: Deletions | None = None
        self._has_warned = False
        try:
            self._deletions = Deletions()
        except OSError as error:
            log.warning("Cannot use inotify (%s): buffers that clients keep will not count against them", error)

    def note_given(self, buffer: Buffer, uid: int) -> None:
        """From any thread that holds the buffer."""
        with self._lock:
            self._forget_freed()
            if self._deletions and (watch := self._deletions.watch(buffer.descriptors[0])) is not None:
                self._entries.setdefault(watch, _KeptBuffer(buffer, len(buffer.memory))).users.add(uid)
            elif self._deletions and not self._has_warned:
                self._has_warned = True
                log.warning("inotify refuses a watch: buffers that clients keep may not count against them")

    def size_for(self, uid: int) -> int:
        with self._lock:
            self._forget_freed()
            return sum(entry.size for entry in self._entries.values() if entry.counts_against(uid))

    def _forget_freed(self) -> None:
        for watch in self._deletions.read() if self._deletions else ():
            self._entries.pop(watch, None)
