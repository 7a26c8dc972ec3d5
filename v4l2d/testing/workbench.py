"""The daemon's side of the kit: the real daemon, with no hardware but what the tests plug in through a socket."""

import asyncio
import itertools
import os
import socket
import string
import sys
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from v4l2d.daemon import service
from v4l2d.daemon.sources.libcamera.helper import HelperSettings
from v4l2d.daemon.sources.v4l2.records import NodeListener
from v4l2d.simulator.slideshow import Slide, Slideshow
from v4l2d.simulator.source import SimulatedHotplug
from v4l2d.simulator.spec import DeviceSpec

from .channel import receive, send


class Workbench(SimulatedHotplug):
    """`PrivateDaemon.tell` calls its methods by name."""

    def __init__(self, channel: socket.socket, directory: Path, at_start: Mapping[str, Any]) -> None:
        super().__init__(at_start, f"{directory}/sys", f"{directory}/dev")
        self._channel = channel
        self._files: dict[str, list[Path]] = {}

    @classmethod
    def serve(cls, libcamera: HelperSettings | None = None) -> NoReturn:
        """The program's arguments are the bus, the directory and the channel's descriptor."""
        bus, directory, channel = sys.argv[1], Path(sys.argv[2]), socket.socket(fileno=int(sys.argv[3]))
        service.run(bus, directory / "state", directory / "run", [cls(channel, directory, receive(channel))], libcamera)

    def start(self, listener: NodeListener) -> None:
        super().start(listener)
        asyncio.get_running_loop().add_reader(self._channel, self._obey)

    def _obey(self) -> None:
        try:
            name, arguments, options = receive(self._channel)
            send(self._channel, (True, getattr(self, name)(*arguments, **options)))
        except ConnectionError:  # The tests have gone.
            os._exit(0)
        except Exception:
            send(self._channel, (False, traceback.format_exc()))

    def connect(self, place: str, spec: DeviceSpec) -> None:
        """Each node gets an empty file, for the daemon's links and watches."""
        super().connect(place, spec)
        files = self._files[place] = []
        for index, record in enumerate(self.records[place]):
            files.append(self.choose_path(Path(record.path)))
            files[-1].touch()
            self.records[place][index] = replace(record, path=str(files[-1]))

    def choose_path(self, unique: Path) -> Path:
        """The lowest free number, as the kernel gives it, so that OpenCV's index 0 holds after a replug."""
        family, taken = unique.name.rstrip(string.digits), {file for files in self._files.values() for file in files}
        paths = (unique.with_name(f"{family}{number}") for number in itertools.count())
        return next(path for path in paths if path not in taken)

    def unplug(self, place: str) -> None:
        for file in self._files.pop(place):
            file.unlink()
        super().unplug(place)

    def paths(self, place: str) -> list[str]:
        return [record.path for record in self.records[place]]

    def show(self, place: str, slides: Sequence[Slide]) -> None:
        for node in self.nodes[place]:
            node.slideshow = Slideshow(slides)


if __name__ == "__main__":
    Workbench.serve()
