"""The installed programs that a camera's way of sharing leaves out, and how to reach each."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from v4l2d import client
from v4l2d.common import sharing

_ROOT = Path("/")
_LIBRARIES = ("usr/lib64", "usr/lib", "usr/lib/*-linux-*")


class Program(NamedTuple):
    name: str
    command: str = ""
    file: str = ""  # A pattern, from the root or from a directory of libraries.

    def is_installed(self) -> bool:
        if self.command:
            return bool(shutil.which(self.command))
        places = ("", *_LIBRARIES, *(path.lstrip("/") for path in sys.path if path.endswith("-packages")))
        return any(any(_ROOT.glob(str(Path(place, self.file)))) for place in places)


_NEED_A_CHARACTER_DEVICE = (
    Program("Cheese", "cheese"),
    Program("Kamoso", "kamoso"),
    Program("GStreamer's v4l2src", file="gstreamer-1.0/libgstvideo4linux2.so"),
    Program("Qt Multimedia programs", file="libQt[56]Multimedia.so.[56]"),
    Program("pygame", file="pygame"),
    Program("pygame", file="python3*/*-packages/pygame"),
    Program("Snaps", file="snap/bin/*"),
)
_LIST_THE_KERNELS_NODES = (Program("OBS", "obs"), Program("guvcview", "guvcview"))
_NEED_THE_DRIVER = ("v4l2-ctl", "qv4l2", "v4l2-compliance")


def left_out(device: client.Device) -> Iterator[str]:
    """A sentence for each kind of program, with the way to reach it."""
    node = device.capture_node
    if device.sharing == sharing.OFF or not node:
        return
    which = f" {device.id}" if len(client.devices()) > 1 else ""
    if found := _installed(_NEED_A_CHARACTER_DEVICE + (() if node.path else _LIST_THE_KERNELS_NODES)):
        way = f"`sudo v4l2dctl share{which} --loopback` makes one"
        if device.virtual and not device.virtual.everyone:
            way += " for a virtual camera that was added with --everyone"
        way = f"Choose {device.loopback_path} there" if device.loopback_path else way
        yield f"These cannot use the camera file, and need a loopback device: {found}. {way}."
    if node.path not in ("", device.shared_path) and (found := _installed(_LIST_THE_KERNELS_NODES)):
        yield f"These do not list {device.shared_path}: {found}. `sudo v4l2dctl share{which} --in-place` reaches them."
    tools = [tool for tool in _NEED_THE_DRIVER if shutil.which(tool)]
    if node.path and device.sharing != sharing.ON and tools:
        yield (
            f"These need the real node, which only root can open now: {', '.join(tools)}. "
            f"Run `sudo {tools[0]} -d {node.real_path}`, or use `v4l2dctl controls`."
        )
    if shutil.which("flatpak") and not shutil.which("pipewire"):
        yield "Flatpaks that ask the camera portal need the PipeWire node. Run `sudo apt install pipewire`."


def _installed(programs: tuple[Program, ...]) -> str:
    return ", ".join(dict.fromkeys(program.name for program in programs if program.is_installed()))
