"""What one user may take. docs/administration.md lists these; all are well above real use."""

from collections.abc import Collection

from v4l2d import errors

from .negotiation import StreamFormat
from .queues.base import DEPTH
from .request import SNAPSHOT, Request
from .stream import Stream

MOST_STREAMS = 64
MOST_CONVERSIONS = 8
MOST_MEMORY = 2 << 30
_COMPRESSED_BYTES_PER_PIXEL = 2


def buffer_memory(request: Request, negotiated: StreamFormat) -> int:
    """The most that a stream can tie up: the frames that it holds, and the driver's share."""
    output = negotiated.output
    frame_size = negotiated.frame_size or output.width * output.height * _COMPRESSED_BYTES_PER_PIXEL
    return frame_size * (request.queue + DEPTH)


def check_limits(
    own: Collection[Stream], converted: Collection[Stream], request: Request, negotiated: StreamFormat
) -> None:
    """`own` are the user's present streams, and `converted` those of them that will be conversions."""
    wanted = [*((stream.request, stream.format) for stream in own), (request, negotiated)]
    conversions = {stream.format.output for stream in converted}
    if negotiated.converted and request.transport != SNAPSHOT:
        conversions.add(negotiated.output)
    snapshots = sum(asked.transport == SNAPSHOT for asked, _ in wanted)
    if len(wanted) > MOST_STREAMS:
        excess = f"{MOST_STREAMS} streams"
    elif len(conversions) + snapshots > MOST_CONVERSIONS:
        excess = f"{MOST_CONVERSIONS} different conversions and snapshots"
    elif sum(buffer_memory(*entry) for entry in wanted) > MOST_MEMORY:
        excess = f"{MOST_MEMORY >> 30} GiB of frame buffers"
    else:
        return
    raise errors.LimitExceeded(
        f"One user may have {excess} at a time. Close a stream (`v4l2dctl who` lists them), or ask for less."
    )
