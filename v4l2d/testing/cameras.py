"""The kit's public face."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from v4l2d import errors
from v4l2d.client import Device
from v4l2d.common.text import listed, shown
from v4l2d.kernel.uvc.tables import SIDES
from v4l2d.simulator.slideshow import PAINTABLE, Slide
from v4l2d.simulator.spec import DeviceSpec, demo_camera
from v4l2d.simulator.uvc import profile as profiles
from v4l2d.simulator.uvc.node import webcam

from .bus import check_admission, start_bus, variables_for
from .daemon import PrivateDaemon
from .pictures import read_slides
from .workspace import Workspace

ProfileSource = str | os.PathLike[str] | Mapping[str, Any]


class Cameras:
    """Within a `with` block, this process and its children see only the cameras that are plugged in here."""

    def __init__(self) -> None:
        self.environment: dict[str, str] = {}  # For a child that does not inherit ours.
        self._daemon: PrivateDaemon | None = None
        self._cleanup = ExitStack()
        self._specs: dict[str, DeviceSpec] = {}  # By place, of all that were ever plugged in.
        self._places: dict[str, str] = {}  # By device id.
        self._plugged: set[str] = set()

    def __enter__(self) -> Self:
        if self._daemon or self._specs:
            raise errors.InvalidArgument("These cameras have been started before. Make a new `Cameras()`.")
        with ExitStack() as cleanup:
            workspace = cleanup.enter_context(Workspace())
            self.environment = variables_for(start_bus(workspace)[1])
            for name, value in self.environment.items():
                cleanup.callback(_set_variable, name, os.environ.get(name))
                _set_variable(name, value)
            check_admission()
            daemon = PrivateDaemon(workspace.directory, launch=workspace.start)
            daemon.start()
            cleanup.callback(daemon.kill)
            self._daemon, self._cleanup = daemon, cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._daemon = None
        self._cleanup.close()

    @property
    def log(self) -> str:
        """What the daemon has logged."""
        return self._started().log

    def plug(
        self,
        profile: ProfileSource | None = None,
        *,
        picture: object = None,
        name: str | None = None,
        serial: str | None = None,
    ) -> Device:
        """Add a camera, and return it once programs can use it.

        `profile` is a built-in name, a JSON file or a dict. Without it you get the demo camera or, with a `picture`,
        a camera of that picture's size. `picture` is as for `show`.
        """
        self._reachable()
        slides = [] if picture is None else read_slides(picture)
        number = len(self._specs) + 1
        changes = {key: value for key, value in (("name", name), ("serial", serial)) if value is not None}
        spec = _describe(_profile_for(slides[0]) if profile is None and slides else profile, number, changes)
        if slides:
            _check_paintable(spec)
        self._specs[str(number)] = replace(spec, slides=tuple(slides))
        return self._connect(str(number))

    def unplug(self, device: Device) -> None:
        """Returns once the camera is no longer listed."""
        daemon, place = self._reachable(), self._place_of(device)
        if place not in self._plugged:
            raise errors.Disconnected(f"{device} is unplugged already. `replug` brings it back.")
        daemon.unplug(place)
        self._plugged.remove(place)

    def replug(self, device: Device) -> Device:
        """Plug a camera into its old port, after an unplug if it is still there. It keeps its id and its settings."""
        place = self._place_of(device)
        if place in self._plugged:
            self.unplug(device)
        return self._connect(place)

    def show(self, device: Device, picture: object) -> None:
        """Put a picture in front of a camera: an image file, or an RGB or grey array. A list gives one a frame."""
        daemon, place, slides = self._reachable(), self._place_of(device), read_slides(picture)
        _check_paintable(self._specs[place])
        self._specs[place] = replace(self._specs[place], slides=tuple(slides))
        if place in self._plugged:
            daemon.tell("show", place, slides)

    def restart(self) -> None:
        """Kill the daemon, and start it again with the same cameras and settings."""
        self._reachable().restart(**{place: spec for place, spec in self._specs.items() if place in self._plugged})

    def _connect(self, place: str) -> Device:
        daemon = self._reachable()
        daemon.tell("plug", place, self._specs[place])
        self._plugged.add(place)
        device = daemon.await_device(place)
        self._places[device.id] = place
        return device

    def _place_of(self, device: Device) -> str:
        if not isinstance(device, Device) or device.id not in self._places:
            raise errors.InvalidArgument(f"{shown(device)} is none of these cameras. Give what `plug` has returned.")
        return self._places[device.id]

    def _started(self) -> PrivateDaemon:
        if self._daemon is None:
            raise errors.InvalidArgument("These cameras are not running. Use them within `with Cameras() as cameras:`.")
        return self._daemon

    def _reachable(self) -> PrivateDaemon:
        """The client finds its bus in the environment, and must never be led to the user's own."""
        daemon = self._started()
        if changed := [name for name, value in self.environment.items() if os.environ.get(name) != value]:
            raise errors.InvalidArgument(
                f"These cameras cannot be reached while {listed(changed)} has another value, as in an inner `Cameras`."
            )
        return daemon


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _profile_for(slide: Slide) -> dict[str, Any]:
    """In RGB, so that a program can get the very same pixels."""
    if slide.width not in SIDES or slide.height not in SIDES:
        raise errors.InvalidArgument(
            f"No camera is {slide.width}x{slide.height}. Give a picture with sides from {SIDES[0]} to {SIDES[-1]}, "
            "or also a profile, to whose size it is stretched."
        )
    formats = [{"fourcc": "BGR3", "sizes": {f"{slide.width}x{slide.height}": [30]}}]
    return {"name": "Picture Camera", "functions": [{"formats": formats}]}


def _describe(profile: ProfileSource | None, number: int, changes: dict[str, str]) -> DeviceSpec:
    if profile is None:
        for key, value in changes.items():
            if not isinstance(value, str):
                raise errors.InvalidArgument(f"The {key} must be text, not {shown(value)}.")
        return demo_camera(number, **changes)
    if isinstance(profile, Mapping):
        loaded = profiles.parse({**profile, **changes}, Path.cwd(), "the profile")
    elif isinstance(profile, str | os.PathLike):
        loaded = profiles.load(os.fspath(profile), **changes)
    else:
        raise errors.InvalidArgument(
            f"A profile is a name, a file or a dict, not {type(profile).__name__}. An image goes in `picture=`."
        )
    return webcam(loaded, f"usb-test-{number}")


def _check_paintable(spec: DeviceSpec) -> None:
    offered = dict.fromkeys(fourcc for node in spec.nodes if node.captures for fourcc in node.formats)
    if PAINTABLE.isdisjoint(offered):
        raise errors.NotSupported(f"No picture can be shown in {listed(offered)}. Give the profile `frames` instead.")
