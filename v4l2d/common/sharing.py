"""What the daemon, the bridges and the commands agree on about shared cameras."""

from typing import NamedTuple

OFF, ON, EXCLUSIVE = MODES = ("off", "on", "exclusive")
VIA_FILE, VIA_PIPEWIRE, VIA_LOOPBACK = "file", "pipewire", "loopback"
MOUNT_POINT = "/dev/v4l2d"  # Under /dev, so that sandboxes that bind /dev see it.
NUMBER_LIMIT = 64  # Firefox looks no further than /dev/video63.
LOOPBACK_SUFFIX = " (v4l2d)"  # It ends the name of each loopback device that we make, and the daemon ignores those.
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


def mounted_path(shared: str) -> str:
    """The file that a shared path links to."""
    return f"{MOUNT_POINT}/{shared.rpartition('/')[2]}"
