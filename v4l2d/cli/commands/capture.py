"""`v4l2dctl capture`"""

import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeVar

from v4l2d import client, errors
from v4l2d.cli.files import STANDARD_OUTPUT, FileNames, replace_file
from v4l2d.cli.output import print_json, warn
from v4l2d.cli.recording.options import (
    capture_options,
    check_combination,
    copied_format,
    picture_options,
    wants_jpeg_series,
    wants_one_picture,
    warn_of_mismatch,
)
from v4l2d.cli.recording.progress import TICK, Interruption, Progress
from v4l2d.cli.recording.writers import IMAGE_TYPES, Recording
from v4l2d.cli.selection import chosen_device, chosen_node
from v4l2d.client.grant import Grant
from v4l2d.client.objects import Features, request_capture
from v4l2d.client.options import wait_for
from v4l2d.client.pipe import PipeReader
from v4l2d.common import names

from .snapshot import take_picture

_FIRST_FRAME_TIMEOUT = 25.0  # Long enough for the daemon to start the camera twice.
_T = TypeVar("_T")


def capture(options: Namespace) -> None:
    options.output = options.output or STANDARD_OUTPUT
    check_combination(options)
    if wants_one_picture(options):
        _capture_picture(options)
        return
    wanted, recording = capture_options(options), Recording(options, wants_jpeg_series(options))

    def request(node: Features) -> Grant:
        if options.copy:
            wanted["format"] = copied_format(node, wanted)
        return request_capture(node, wanted)

    try:
        device, node, grant = _start(request, options)
    except KeyboardInterrupt:
        return
    warn_of_mismatch(wanted, node, grant.format.width, grant.format.height, grant.format.fps)
    with closing(recording):
        if grant.format.transport != "pipe":
            progress = _record_frames(client.Stream(grant), node, recording, options)
        elif (pipe := PipeReader(grant)).knows_frames or not options.reconnect:
            progress = _copy_pipe(pipe, node, recording, options)
        else:  # A frame that the daemon's death cut short could not be told from a whole one.
            with closing(pipe):
                stream = client.Stream(request_capture(node, wanted | {"transport": "shared"}))
            progress = _record_frames(stream, node, recording, options)
        progress.finish(time.monotonic_ns())
    _summarise(device, recording.names, progress, options)


def _capture_picture(options: Namespace) -> None:
    wanted, files = picture_options(options), FileNames(options.output, is_series=False)
    kind = {"type": IMAGE_TYPES[Path(options.output).suffix.lower()], "quality": options.quality}
    device, node, (picture, taken) = _start(lambda node: take_picture(node, wanted | kind), options)
    replace_file(files.next(), picture)
    if options.json:
        progress = Progress(replace(node.try_format(**wanted), width=taken["width"], height=taken["height"]))
        progress.frames = 1
        _summarise(device, files, progress, options)


def _summarise(device: client.Device, files: FileNames, progress: Progress, options: Namespace) -> None:
    if options.json:
        written = {"file": next(iter(files.given), options.output), "files": files.given}
        counts = {"frames": progress.frames, "dropped": progress.dropped, "seconds": round(progress.seconds, 3)}
        gaps = {"gaps": [*map(asdict, progress.gaps)], "gap_seconds": round(sum(g.seconds for g in progress.gaps), 3)}
        print_json({"id": device.id, **written, **counts, **gaps, "format": asdict(progress.format)})


def _start(request: Callable[[Features], _T], options: Namespace) -> tuple[client.Device, Features, _T]:
    def attempt() -> tuple[client.Device, Features, _T]:
        device = chosen_device(options)
        node = chosen_node(options, device, names.VIDEO_CAPTURE)
        return device, node, request(node)

    if not options.wait:
        return attempt()
    return wait_for(attempt, True)


def _record_frames(stream: client.Stream, node: Features, recording: Recording, options: Namespace) -> Progress:
    with stream, closing(Progress(stream.format)) as progress:
        interruption, began = Interruption(), time.monotonic()
        while not interruption.happened:
            try:
                frame = stream.read(TICK)
            except errors.Timeout:
                progress.note_idle(stream.state, time.monotonic_ns())
                _check_first_frame(node, options, progress, began)
                if progress.is_past(options.seconds, time.monotonic_ns() - int(TICK * 1e9)):
                    break
                continue
            if frame is None or progress.is_past(options.seconds, frame.timestamp_ns):
                break
            recording.write(frame.data, frame.timestamp_ns, stream.format)
            progress.count(frame.sequence, frame.timestamp_ns)
    if stream.reason == "closed" and not (interruption.happened or options.seconds):
        warn("The stream was closed by another program.")
    return progress


def _copy_pipe(pipe: PipeReader, node: Features, recording: Recording, options: Namespace) -> Progress:
    with closing(pipe), closing(Progress(pipe.format)) as progress:
        interruption, began = Interruption(), time.monotonic()
        while not (pipe.reason or interruption.happened or progress.is_past(options.seconds, time.monotonic_ns())):
            for frame in (frames := pipe.read(TICK)):
                recording.write(memoryview(frame), now := time.monotonic_ns(), pipe.format)
                progress.count(progress.frames, now)
            if not (frames or pipe.reason):
                progress.note_idle(pipe.state, time.monotonic_ns())
            _check_first_frame(node, options, progress, began)
    if pipe.reason == "closed":
        raise errors.Disconnected(f"The stream of {node} was closed by another program. Capture again.")
    return progress


def _check_first_frame(node: Features, options: Namespace, progress: Progress, began: float) -> None:
    if not (progress.frames or options.reconnect) and time.monotonic() - began > _FIRST_FRAME_TIMEOUT:
        raise errors.Timeout(f"{node} sends no frames. `v4l2dctl doctor` looks for the cause.")
