"""What the daemon, the bridges and the commands agree on about shared cameras."""

import os
import re
from typing import NamedTuple

OFF, ON, EXCLUSIVE, IN_PLACE = MODES = ("off", "on", "exclusive", "in-place")
CLOSING_MODES = (EXCLUSIVE, IN_PLACE)  # Only root and the daemon can open the real nodes.
VIA_FILE, VIA_PIPEWIRE, VIA_LOOPBACK = "file", "pipewire", "loopback"
MOUNT_POINT = "/dev/v4l2d"  # Under /dev, so that sandboxes that bind /dev see it.
REAL_NODES = "/dev/v4l2d-real"  # A second name for each node that a camera file covers.
COVERABLE = "in-place"  # In the daemon's runtime directory: a link for each node that the mounter may cover.
NUMBER_LIMIT = 64  # Firefox looks no further than /dev/video63.
OUTPUT_NUMBERS = range(70, 100)  # For links to output files. pyvirtualcam looks no further than /dev/video99.
LOOPBACK_SUFFIX = " (v4l2d)"  # It ends the name of each loopback device that we make, and the daemon ignores those.
LOOPBACK_RECORDS = "/run/v4l2d-loopback"  # A file for each device that we have made, with its camera's id in it.
GET_LOOPBACK = "Install v4l2loopback 0.15 or later, as with `sudo apt install v4l2loopback-dkms`"


class Process(NamedTuple):
    """A program that uses a camera file, as the kernel describes it."""

    pid: int
    start_time: int  # In clock ticks since boot. It tells the process from a later one with its pid.
    uid: int
    name: str
    groups: tuple[int, ...]


def shared_path(number: int) -> str:
    return f"/dev/video{number}"


def is_video_node(path: str) -> bool:
    """Only such a path can be shared in place. A simulated camera has none."""
    return bool(re.fullmatch(r"/dev/video[0-9]+", path))


def real_path(covered: str) -> str:
    return f"{REAL_NODES}/{covered.rpartition('/')[2]}"


def mounted_path(shared: str) -> str:
    """The file that a shared path links to."""
    return f"{MOUNT_POINT}/{shared.rpartition('/')[2]}"


def is_foreign(path: str) -> bool:
    """Whether something other than the bridge's link has this path."""
    try:
        return os.readlink(path) != mounted_path(path)  # noqa: PTH115
    except OSError:
        return os.path.lexists(path)
