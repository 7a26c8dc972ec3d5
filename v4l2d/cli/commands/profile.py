"""The command `profile`."""

import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from v4l2d import client, errors
from v4l2d.cli.files import STANDARD_OUTPUT, replace_file
from v4l2d.cli.output import report, warn
from v4l2d.cli.profile.document import ProfileDraft
from v4l2d.cli.selection import chosen_device, chosen_node
from v4l2d.common import names
from v4l2d.common.protocol import LONGEST_QUEUE
from v4l2d.common.text import printable

_MOST_FRAMES = 1000
_FRAME_TIMEOUT = 25.0  # Long enough for the daemon to start the camera twice.
_SUFFIXES = {"MJPG": "jpg", "H264": "h264", "HEVC": "hevc"}


def profile(options: Namespace) -> None:
    path = None if options.output in (None, STANDARD_OUTPUT) else Path(options.output)
    _check(options, path)
    device = chosen_device(options)
    draft = ProfileDraft(device)
    with _new_directory(path) if path and options.frames else nullcontext() as directory:
        if directory:
            _save_frames(device, options, draft, directory)
        data = draft.text().encode()
        if path:
            replace_file(path, data)
    for omission in draft.omissions:
        warn(f"The profile leaves out {omission}.")
    if not path:
        sys.stdout.buffer.write(data)
        return
    pictures = f"Its frames are in {directory}: look at them before you send them." if directory else ""
    facts = {"path": str(path), "frames_directory": str(directory or ""), "left_out": draft.omissions}
    report(options, facts, f"The profile of {device} is in {path}. {pictures or 'It has no picture.'}")


def _check(options: Namespace, path: Path | None) -> None:
    if path and path.is_dir():
        raise errors.InvalidArgument(f"{path} is a directory. Name a file, as in -o camera.json.")
    if not options.frames:
        if options.format or options.size or options.node:
            raise errors.InvalidArgument("--format, --size and --node choose the mode of the frames. Add --frames.")
    elif not path or (path.exists() and not path.is_file()):
        raise errors.InvalidArgument("Frames are saved beside the profile, so name its file, as in -o camera.json.")
    elif options.frames > _MOST_FRAMES:
        raise errors.InvalidArgument(f"--frames can be at most {_MOST_FRAMES}. The simulator plays them in a loop.")


@contextmanager
def _new_directory(profile_path: Path) -> Iterator[Path]:
    """It must be new, or older pictures would be sent along with these. It goes again after a failure."""
    directory = profile_path.with_name(f"{printable(profile_path.stem)}-frames")  # The profile is UTF-8.
    try:
        directory.mkdir()
    except FileExistsError:
        raise errors.Failed(f"{directory} exists already. Remove it, or give the profile another name.") from None
    try:
        yield directory
    except BaseException:
        shutil.rmtree(directory, ignore_errors=True)
        raise


def _save_frames(device: client.Device, options: Namespace, draft: ProfileDraft, directory: Path) -> None:
    chosen = chosen_node(options, device, names.VIDEO_CAPTURE)
    node = chosen if isinstance(chosen, client.Node) else device.capture_node
    assert node
    width, height = options.size or (None, None)
    with node.capture(
        format=options.format, width=width, height=height, native=True, frames=options.frames, queue=LONGEST_QUEUE
    ) as stream:
        files, suffix = draft.frames_of(node, stream.format), _SUFFIXES.get(stream.format.format, "raw")
        while frame := _next_frame(stream):
            file = directory / f"{len(files) + 1:04}.{suffix}"
            try:
                file.write_bytes(frame.data)
            except OSError as error:
                error.filename = str(file)
                raise
            files.append(f"{directory.name}/{file.name}")


def _next_frame(stream: client.Stream) -> client.Frame | None:
    try:
        return stream.read(_FRAME_TIMEOUT)
    except errors.Timeout as error:
        raise errors.Timeout(f"{error} Without --frames, the profile needs no picture.") from None
