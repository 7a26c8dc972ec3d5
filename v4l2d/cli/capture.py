"""`v4l2dctl capture`"""

import signal
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from v4l2d import client, errors
from v4l2d.client.grant import Grant
from v4l2d.client.objects import Features, request_capture
from v4l2d.client.pipe import PipeReader
from v4l2d.common import names

from .output import print_json, warn
from .picture_options import STANDARD_OUTPUT, check_standard_output, picture_options, warn_of_mismatch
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
    if options.transport == "pipe" and Path(options.output).suffix.lower() in CONTAINERS:
        raise errors.InvalidArgument("A pipe has no timestamps, which a video file needs. Leave --transport out.")
    wanted = picture_options(options) | {
        "frames": options.frames,
        "reconnect": options.reconnect,
        "native": options.native,
        "encoding": options.encoding,
        "range": options.range,
        "queue": _LONGEST_QUEUE if options.queue is None else options.queue,
        "transport": options.transport or "shared",
    }
    open_writer = writer_for(options.output)  # Loading a codec takes time, in which frames would be missed.
    try:
        device, node, grant = _start(wanted, options)
    except KeyboardInterrupt:
        return
    warn_of_mismatch(wanted, node, grant.format.width, grant.format.height, grant.format.fps)
    if grant.format.transport != "pipe":
        progress = _record_frames(client.Stream(grant), node, open_writer, options)
    elif (pipe := PipeReader(grant)).knows_frames or not options.reconnect:
        progress = _copy_pipe(pipe, node, options)
    else:  # A frame that the daemon's death cut short could not be told from a whole one.
        with closing(pipe):
            stream = client.Stream(request_capture(node, wanted | {"transport": "shared"}))
        progress = _record_frames(stream, node, open_writer, options)
    if options.json:
        counts = {"frames": progress.frames, "dropped": progress.dropped, "seconds": round(progress.seconds, 3)}
        print_json({"id": device.id, "file": options.output, **counts, "format": asdict(progress.format)})


def _start(wanted: dict[str, Any], options: Namespace) -> tuple[client.Device, Features, Grant]:
    def attempt() -> tuple[client.Device, Features, Grant]:
        device = chosen_device(options)
        node = chosen_node(options, device, names.VIDEO_CAPTURE)
        return device, node, request_capture(node, wanted)

    if not options.wait:
        return attempt()
    from v4l2d.client.waiting import wait_for

    return wait_for(attempt, True)


def _record_frames(
    stream: client.Stream,
    node: Features,
    open_writer: Callable[[client.Format, int | None], Writer],
    options: Namespace,
) -> Progress:
    with stream, ExitStack() as stack:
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


def _copy_pipe(pipe: PipeReader, node: Features, options: Namespace) -> Progress:
    with closing(pipe), ExitStack() as stack:
        progress = stack.enter_context(closing(Progress(pipe.format)))
        interruption, began = _Interruption(), time.monotonic()
        writer = None
        while not (pipe.reason or interruption.happened or progress.is_past(options.seconds, time.monotonic_ns())):
            for frame in pipe.read(_TICK):
                writer = writer or stack.enter_context(closing(RawWriter(options.output)))
                writer.write_bytes(frame)
                progress.count(progress.frames, time.monotonic_ns())
            if pipe.state != "running":
                progress.show(pipe.state)
            _check_first_frame(node, options, progress, began)
    if pipe.reason == "closed":
        raise errors.Disconnected(f"The stream of {node} was closed by another program. Capture again.")
    return progress


def _check_first_frame(node: Features, options: Namespace, progress: Progress, began: float) -> None:
    if not (progress.frames or options.reconnect) and time.monotonic() - began > _FIRST_FRAME_TIMEOUT:
        raise errors.Timeout(f"{node} sends no frames. `v4l2dctl doctor` looks for the cause.")
