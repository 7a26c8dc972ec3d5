"""What one user may take. docs/administration.md lists these; all are well above real use."""

from collections.abc import Iterator
from typing import NamedTuple

from v4l2d import errors
from v4l2d.daemon.negotiation.request import Client, Request
from v4l2d.daemon.negotiation.stream_format import StreamFormat, requested_size
from v4l2d.daemon.sources.v4l2.node import Node
from v4l2d.daemon.sources.v4l2.queue import DEPTH
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import convertible
from v4l2d.video.footprint import working_memory
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output

from .leftovers import Leftovers
from .stream import Stream

MOST_STREAMS = 64
MOST_CONVERSIONS = 8
MOST_MEMORY = 2 << 30


class _Use(NamedTuple):
    """What one stream ties up."""

    node: Node
    request: Request
    output: Output
    source: Layout
    is_converted: bool


class Limits:
    """A stream is charged until all of it is freed, which can be well after its end."""

    def __init__(self) -> None:
        self.streams: set[Stream] = set()
        self.leftovers = Leftovers()

    def charge(self, stream: Stream) -> None:
        self.streams.add(stream)
        stream.sink.closed.add_done_callback(lambda _: self._forget_freed())

    def check(self, node: Node, client: Client, request: Request, negotiated: StreamFormat, layout: Layout) -> None:
        """`layout` is the node's with the new stream. It may turn the user's other streams into conversions."""
        is_converted = negotiated.converted and not request.picture
        uses = [*self._uses(client.uid, node, layout), _Use(node, request, negotiated.output, layout, is_converted)]
        conversions = {(use.node, use.output): use for use in uses if use.is_converted}
        snapshots = [use for use in uses if use.request.picture]
        if len(uses) > MOST_STREAMS:
            excess = f"{MOST_STREAMS} streams"
        elif len(conversions) + len(snapshots) > MOST_CONVERSIONS:
            excess = f"{MOST_CONVERSIONS} different conversions and snapshots"
        elif self.leftovers.size_for(client.uid) + _memory(uses, [*conversions.values(), *snapshots]) > MOST_MEMORY:
            excess = f"{MOST_MEMORY >> 30} GiB of memory for frames and conversions"
        else:
            return
        raise errors.LimitExceeded(
            f"One user may have {excess} at a time. Close a stream (`v4l2dctl who` lists the running ones), "
            "let go of the frames of ended ones, or ask for less."
        )

    def _uses(self, uid: int, node: Node, layout: Layout) -> Iterator[_Use]:
        for stream in [stream for stream in self.streams if stream.client.uid == uid]:
            stream.sink.settle()
        self._forget_freed()
        for stream in (stream for stream in self.streams if stream.client.uid == uid):
            if stream.node is node and not stream.reason:
                source, is_converted = layout, not stream.takes_as_is(layout)
            else:
                source, is_converted = stream.source or layout, stream.is_converted and not stream.is_done_converting
            yield _Use(stream.node, stream.request, stream.format.output, source, is_converted)

    def _forget_freed(self) -> None:
        self.streams = {each for each in self.streams if not (each.sink.closed.done() and each.is_done_converting)}


def _memory(uses: list[_Use], conversions: list[_Use]) -> int:
    """The frames that each stream may hold, the driver's of each camera, and what each conversion works in."""
    held = sum(
        (use.output.layout() if use.is_converted else use.source).buffer_size * (use.request.queue + 1) for use in uses
    )
    cameras = {use.node: use.source.buffer_size * DEPTH for use in uses}
    return held + sum(cameras.values()) + sum(_working_memory(use, use.source.image) for use in conversions)


def _working_memory(use: _Use, source: ImageFormat) -> int:
    if source.fourcc not in convertible.INPUTS:
        return 0
    if not (picture := use.request.picture):
        return working_memory(source, use.output) if use.output.can_be_made else 0
    size = requested_size(picture, *use.output.upright_size)
    return working_memory(source, Output.converted(picture.format, *size, picture.flip, picture.rotate), True)
