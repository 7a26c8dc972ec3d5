"""Actions that change what kind of picture a simulated node gives. Each runs inside the daemon's process."""

from dataclasses import replace

from v4l2d.kernel.constants import Colorspace, FormatFlag
from v4l2d.kernel.formats import fourcc_code
from v4l2d.simulator.spec import entry_at


def use_bt709(node):
    nearest = node.formats._nearest
    node.formats._nearest = lambda *mode: replace(nearest(*mode), colorspace=Colorspace.REC709)


def send_h264(node, frame):
    """For a node whose only format is H264. Every frame is `frame`."""
    answer = node.answer

    def list_formats(entry):
        entry.pixelformat, entry.flags = fourcc_code(entry_at(["H264"], entry.index)), FormatFlag.COMPRESSED

    node.answer = lambda file, name, entry: list_formats(entry) if name == "enum_fmt" else answer(file, name, entry)
    node.paint = lambda *_: [frame]
