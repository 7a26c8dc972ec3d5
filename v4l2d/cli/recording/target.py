"""What a writer is told of its file."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from v4l2d import client
from v4l2d.cli.files import OutputFile

H264_SUFFIXES = (".h264", ".264")  # These are encoded, unless the stream is H.264 already.


@dataclass(frozen=True)
class Target:
    """A file that is about to begin. A writer calls `create` only once it knows that it can write the format."""

    create: Callable[[], OutputFile]
    suffix: str
    format: client.Format
    start: datetime
