"""Actions that make a simulated node play given frames. Each runs inside the daemon's process."""

import pickle
import threading
from pathlib import Path

from v4l2d.kernel.constants import FormatFlag
from v4l2d.kernel.formats import fourcc_code
from v4l2d.simulator.spec import NodeSpec, entry_at
from v4l2d.video import pixels

from .hardware import board


def camera_playing(rig, fourcc, size, frames, rates=(30,), **options):
    """Plug a camera whose only mode plays these frames in a loop, from the first at each start."""
    path = rig.directory / f"{fourcc}-{size[0]}.frames"  # They may not fit in a message to the daemon.
    path.write_bytes(pickle.dumps(frames))
    return rig.plug(board(NodeSpec(formats=(fourcc,), sizes=(size,), rates=rates, **options)), (play, str(path)))


def play(node, path):
    answer, frames = node.answer, pickle.loads(Path(path).read_bytes())

    def list_formats(entry):
        fourcc = entry_at(node.spec.formats, entry.index)
        entry.pixelformat, entry.flags = fourcc_code(fourcc), 0 if fourcc in pixels.SHAPES else FormatFlag.COMPRESSED

    def paint(sequence):
        frame = frames[sequence % len(frames)]
        return [] if frame is None else [frame]  # None is lost on the way, and leaves a gap.

    node.answer = lambda file, name, entry: list_formats(entry) if name == "enum_fmt" else answer(file, name, entry)
    node.paint = paint


def count_calls(node, module, owner, method):
    """`calls` then tells how often a method of the daemon has been called."""
    owner = getattr(__import__(module, fromlist=[owner]), owner)
    original, log = getattr(owner, method), vars(node).setdefault("calls", {}).setdefault(method, [])
    setattr(owner, method, lambda *arguments: log.append(None) or original(*arguments))


def calls(node, method):
    return len(node.calls[method])


def sensor_thread(_):
    return [thread.native_id for thread in threading.enumerate() if thread.name == "sensor"][-1]
