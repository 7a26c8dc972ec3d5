"""`v4l2dctl capture`"""

import os
import select
import signal
import time
from argparse import Namespace
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from v4l2d import client, errors
from v4l2d.client.objects import Features
from v4l2d.common import names
from v4l2d.video import pixels

from .output import print_json, warn
from .picture_options import STANDARD_OUTPUT, check_standard_output, picture_options
from .progress import Progress
from .selection import chosen_device, chosen_node
from .writers import CONTAINERS, RawWriter, Writer, writer_for

_TICK = 0.2
_FIRST_FRAME_TIMEOUT = 15.0
_LONGEST_QUEUE = 8


class _Interruption:
    """The first Ctrl-C ends the recording in good order. A second one ends the program."""

    def __init__(self) -> None:
        self.happened = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)

    def _note(self, number: int, _: object) -> None:
        self.happened = True
        signal.signal(number, signal.SIG_DFL)


def capture(options: Namespace) -> None:
    options.output = options.output or STANDARD_OUTPUT
    if options.output == STANDARD_OUTPUT:
        check_standard_output(options)
    wanted = picture_options(options) | {
        "frames": options.frames,
        "reconnect": options.reconnect,
        "queue": _LONGEST_QUEUE if options.queue is None else options.queue,
    }
    device = chosen_device(options)
    node = chosen_node(options, device, names.VIDEO_CAPTURE)
    record = _copy_pipe if options.transport == "pipe" else _record_frames
    progress = record(node, wanted, options)
    if options.json:
        counts = {"frames": progress.frames, "dropped": progress.dropped, "seconds": round(progress.seconds, 3)}
        print_json({"id": device.id, "file": options.output, **counts, "format": asdict(progress.format)})


def _record_frames(node: Features, wanted: dict[str, Any], options: Namespace) -> Progress:
    open_writer = writer_for(options.output)  # Loading a codec takes time, in which frames would be missed.
    with ExitStack() as stack:
        stream = stack.enter_context(node.capture(**wanted, transport=options.transport))
        progress = stack.enter_context(closing(Progress(stream.format)))
        interruption, began = _Interruption(), time.monotonic()
        writer: Writer | None = None
        while not interruption.happened:
            try:
                frame = stream.read(_TICK)
            except errors.Timeout:
                progress.show(stream.state)
                _check_first_frame(node, options, progress, began)
                if progress.is_past(options.seconds, time.monotonic_ns() - int(_TICK * 1e9)):
                    break
                continue
            if frame is None or progress.is_past(options.seconds, frame.timestamp_ns):
                break
            # Only now, so that a capture that fails to start leaves an older file as it was.
            writer = writer or stack.enter_context(closing(open_writer(stream.format, options.frames)))
            writer.write(frame)
            progress.count(frame.sequence, frame.timestamp_ns)
    if stream.reason == "closed" and not (interruption.happened or options.seconds):
        warn("The stream was closed by another program.")
    return progress


def _copy_pipe(node: Features, wanted: dict[str, Any], options: Namespace) -> Progress:
    if Path(options.output).suffix.lower() in CONTAINERS:
        raise errors.InvalidArgument("A pipe has no timestamps, which a video file needs. Leave --transport out.")
    pipe, stream_format = node.open_pipe(**wanted)
    with pipe, ExitStack() as stack:
        progress = stack.enter_context(closing(Progress(stream_format)))
        interruption, began = _Interruption(), time.monotonic()
        writer, unwritten = None, bytearray()
        while not (interruption.happened or progress.is_past(options.seconds, time.monotonic_ns())):
            if not select.select([pipe], [], [], _TICK)[0]:
                _check_first_frame(node, options, progress, began)
                continue
            if not (data := os.read(pipe.fileno(), 1 << 20)):
                if progress.frames != options.frames and (stream_format.frame_size or not options.frames):
                    raise errors.Disconnected(f"The stream of {node} ended early. `journalctl -u v4l2d` says why.")
                break
            unwritten += data
            while size := _first_frame_size(unwritten, stream_format):
                writer = writer or stack.enter_context(closing(RawWriter(options.output)))
                writer.write_bytes(unwritten[:size])
                del unwritten[:size]
                progress.count(progress.frames, time.monotonic_ns())
    return progress


def _first_frame_size(data: bytearray, stream_format: client.Format) -> int:
    """0 until a whole frame is there, so that the file never ends in the middle of one."""
    if size := stream_format.frame_size:
        return size if len(data) >= size else 0
    if stream_format.format in pixels.JPEG:
        end = data.find(b"\xff\xd9")
        return end + 2 if end >= 0 else 0
    return len(data)


def _check_first_frame(node: Features, options: Namespace, progress: Progress, began: float) -> None:
    if not (progress.frames or options.reconnect) and time.monotonic() - began > _FIRST_FRAME_TIMEOUT:
        raise errors.Timeout(f"{node} sends no frames. `v4l2dctl doctor` looks for the cause.")
