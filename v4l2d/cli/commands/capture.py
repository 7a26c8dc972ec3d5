"""`v4l2dctl capture`"""

import math
import time
from argparse import Namespace
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

from v4l2d import client, errors
from v4l2d.cli.files import STANDARD_OUTPUT
from v4l2d.cli.output import print_json, warn
from v4l2d.cli.recording.progress import TICK, Interruption, Progress
from v4l2d.cli.recording.recording import Recording
from v4l2d.cli.recording.target import H264_SUFFIXES
from v4l2d.cli.recording.writers import COMPRESSED_SUFFIXES, CONTAINERS, MOVIES, RAW_SUFFIXES, suffix_of
from v4l2d.client.grant import Grant
from v4l2d.client.objects import Features, request_capture
from v4l2d.client.pipe import PipeReader
from v4l2d.common.protocol import LONGEST_QUEUE
from v4l2d.common.text import quoted
from v4l2d.video import h264

from .snapshot import (
    IMAGE_TYPES,
    Album,
    check_latest,
    check_standard_output,
    picture_options,
    start,
    take_picture,
    warn_of_mismatch,
)

_FIRST_FRAME_TIMEOUT = 25.0  # Long enough for the daemon to start the camera twice.
_JPEG_NAMES = ("mjpg", "mjpeg", "jpeg")
_COPIED = ("H264", "HEVC", "MJPG", "JPEG")  # The smallest first.


def capture(options: Namespace) -> None:
    options.output = options.output or STANDARD_OUTPUT
    _check_combination(options)
    if _wants_one_picture(options):
        _capture_picture(options)
        return
    wanted, recording = _capture_options(options), Recording(options, _wants_jpeg_series(options))

    def request(node: Features) -> Grant:
        if options.copy:
            wanted["format"] = _copied_format(node, wanted, _named_format(options))
        elif options.format and (named := COMPRESSED_SUFFIXES.get(_suffix(options))):
            _check_name(node.try_format(format=options.format).format, named)
        is_jpeg = wanted["format"] not in h264.FORMATS
        if recording.may_skip_frames and is_jpeg and options.frames and wanted["transport"] != "pipe":
            return request_capture(node, wanted | {"frames": None})  # `_record_frames` counts those that it keeps.
        return request_capture(node, wanted)

    try:
        device, node, grant = start(request, options)
    except KeyboardInterrupt:
        return
    warn_of_mismatch(wanted, node, grant.format.width, grant.format.height, grant.format.fps)
    if grant.format.untouched:
        _warn_of_unapplied_controls(node)
    recording.device_id = device.id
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
    _summarise(device, recording.files, progress, options)


def _suffix(options: Namespace) -> str:
    return suffix_of(options.output)


def _named_format(options: Namespace) -> str | None:
    """The compressed format that the file's name stands for."""
    return "H264" if _suffix(options) in H264_SUFFIXES else COMPRESSED_SUFFIXES.get(_suffix(options))


def _check_name(fourcc: str, named: str | None) -> None:
    if named not in (None, "MJPG" if fourcc == "JPEG" else fourcc):
        raise errors.InvalidArgument(f"The file's name says {named}, but the frames are {fourcc}. Name it .mkv.")


def _wants_pictures(options: Namespace) -> bool:
    """With `--format mjpeg` and a plain name, a .jpg file takes all the frames as they come."""
    is_stream = (options.format or "").lower() in _JPEG_NAMES and "%" not in options.output
    return _suffix(options) == ".png" or (_suffix(options) in IMAGE_TYPES and not is_stream)


def _wants_one_picture(options: Namespace) -> bool:
    return _wants_pictures(options) and options.frames in (None, 1) and not options.seconds


def _wants_jpeg_series(options: Namespace) -> bool:
    return _wants_pictures(options) and not _wants_one_picture(options)


def _check_combination(options: Namespace) -> None:
    suffix, is_series = _suffix(options), _wants_jpeg_series(options)
    if options.output == STANDARD_OUTPUT:
        check_standard_output(options)
    check_latest(options, IMAGE_TYPES[suffix] if _wants_one_picture(options) else "jpeg")
    is_encoded = suffix in (*MOVIES, *H264_SUFFIXES) and not options.copy
    if options.transport == "pipe" and (suffix in CONTAINERS or options.segment or is_series):
        problem = "A pipe has no timestamps, which a video file or a series needs. Leave --transport out."
    elif options.segment and (options.output == STANDARD_OUTPUT or suffix in IMAGE_TYPES):
        problem = "--segment needs a video file, such as -o clip.mkv. For pictures, use `snapshot --interval`."
    elif options.json_lines and (options.json or options.output == STANDARD_OUTPUT):
        problem = "--json-lines needs standard output to itself. Give -o FILE, and leave out --json."
    elif is_series and suffix == ".png":
        problem = "A .png file takes one frame. Name it .jpg for a file for each frame, or use `snapshot --interval`."
    elif options.quality and not (_wants_one_picture(options) or is_encoded):
        problem = "--quality is for one picture, or for a .mkv or .mp4 file without --copy. Leave it out."
    elif options.copy and (suffix in (".y4m", *RAW_SUFFIXES) or _wants_one_picture(options)):
        problem = "--copy needs a .mkv or .mp4 file, or a raw one such as .h264 or .mjpeg."
    elif options.copy and (options.flip or options.rotate or options.exact):
        problem = "--copy leaves the frames as they are. Leave out --copy, or --flip, --rotate and --exact."
    else:
        return
    raise errors.InvalidArgument(problem)


def _capture_options(options: Namespace) -> dict[str, Any]:
    """The options of `Capture`."""
    implied = (COMPRESSED_SUFFIXES | RAW_SUFFIXES).get(_suffix(options)) if not options.copy else None
    return picture_options(options) | {
        "format": "mjpeg" if _wants_jpeg_series(options) else options.format or implied,
        "frames": options.frames,
        "reconnect": options.reconnect,
        "native": options.native or options.copy,
        "encoding": options.encoding,
        "range": options.range,
        "queue": LONGEST_QUEUE if options.queue is None else options.queue,
        "transport": options.transport or "shared",
    }


def _warn_of_unapplied_controls(node: Features) -> None:
    if changed := [each.name for each in node.controls() if "software" in each.flags and each.value != each.default]:
        warn(
            f"These are the camera's own frames, so the software controls do not apply: {', '.join(changed)}. "
            "For those, ask for a format such as mjpeg, without --native, --copy or dmabuf."
        )


def _copied_format(node: Features, wanted: dict[str, Any], by_name: str | None) -> str:
    """The smallest of the camera's compressed formats that has the size, and fits the file's name."""
    own = {entry["format"]: entry["sizes"] for entry in node.formats()}
    if not (candidates := [fourcc for fourcc in _COPIED if fourcc in own]):
        raise errors.NotSupported(f"{node} sends neither H.264 nor MJPEG. Leave out --copy.")
    if named := wanted["format"]:
        if (fourcc := node.try_format(format=named).format) not in candidates:
            raise errors.InvalidArgument(f"--copy takes {' or '.join(candidates)} from {node}, not {quoted(named)}.")
        _check_name(fourcc, by_name)
        return fourcc
    candidates = [each for each in candidates if by_name in (None, each.replace("JPEG", "MJPG"))] or candidates[:1]
    _check_name(candidates[0], by_name)
    sides = {(side, wanted[side]) for side in ("width", "height") if wanted[side]}
    has_size = (name for name in candidates for size in own[name] if all(size.get(key) == n for key, n in sides))
    return next(has_size, candidates[0])


def _capture_picture(options: Namespace) -> None:
    wanted, album = picture_options(options), Album(options.output, False, options)
    kind = {"type": IMAGE_TYPES[_suffix(options)], "quality": options.quality}
    device, node, (picture, taken) = start(lambda node: take_picture(node, wanted | kind), options)
    saved = album.save(picture)
    if options.json_lines:
        print_json({"id": device.id, **saved, "frames": 1, "seconds": 0}, one_line=True)
    if options.json:
        progress = Progress(replace(node.try_format(**wanted), width=taken["width"], height=taken["height"]))
        progress.frames = 1
        _summarise(device, [saved["file"]], progress, options)


def _summarise(device: client.Device, files: list[str], progress: Progress, options: Namespace) -> None:
    if options.json:
        written = {"file": next(iter(files), options.output), "files": files}
        counts = {"frames": progress.frames, "dropped": progress.dropped, "seconds": round(progress.seconds, 3)}
        gaps = {"gaps": [*map(asdict, progress.gaps)], "gap_seconds": round(sum(g.seconds for g in progress.gaps), 3)}
        print_json({"id": device.id, **written, **counts, **gaps, "format": asdict(progress.format)})


def _advice(options: Namespace) -> str:
    """For a recording that drops frames."""
    if options.copy:
        return "Use a faster disk, or a lower --size or --fps."
    return "--copy into a .mkv file takes almost no CPU time, if the camera compresses. Or lower --size or --fps."


def _record_frames(stream: client.Stream, node: Features, recording: Recording, options: Namespace) -> Progress:
    with stream, closing(Progress(stream.format, _advice(options))) as progress:
        interruption, began = Interruption(), time.monotonic()
        while not (interruption.happened or progress.frames >= (options.frames or math.inf)):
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
            if recording.write(frame.data, frame.timestamp_ns, stream.format):
                progress.count(frame.sequence, frame.timestamp_ns)
        was_closed = stream.reason == "closed"
    if was_closed and not interruption.happened:
        warn("The stream was closed by another program.")
    return progress


def _copy_pipe(pipe: PipeReader, node: Features, recording: Recording, options: Namespace) -> Progress:
    with closing(pipe), closing(Progress(pipe.format)) as progress:
        interruption, began = Interruption(), time.monotonic()
        while not (pipe.reason or interruption.happened or progress.is_past(options.seconds, time.monotonic_ns())):
            for frame in (frames := pipe.read(TICK)):
                if recording.write(memoryview(frame), now := time.monotonic_ns(), pipe.format):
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
