"""The names of the output files."""

from collections.abc import Iterable
from pathlib import Path

from v4l2d import client
from v4l2d.common import sharing

from .formats import OutputCamera


class OutputPaths:
    """Each file is named by its camera's id. OBS and pyvirtualcam search /dev/video*, so it has a link there too."""

    def __init__(self) -> None:
        self.cameras: dict[str, OutputCamera] = {}  # By device id.
        self._numbers: dict[str, int] = {}

    def update(self, devices: Iterable[client.Device]) -> None:
        """A transient camera gets no link, since the program that added it is its producer."""
        self.cameras = {device.id: OutputCamera(device, facts) for device in devices if (facts := device.virtual)}
        lasting = sorted(device_id for device_id, camera in self.cameras.items() if not camera.facts.transient)
        usable = list(filter(_is_usable, sharing.OUTPUT_NUMBERS)) if lasting else []
        kept = {each: self._numbers[each] for each in lasting if self._numbers.get(each) in usable}
        free = (number for number in usable if number not in kept.values())
        self._numbers = kept | dict(zip((each for each in lasting if each not in kept), free, strict=False))

    @property
    def links(self) -> dict[str, OutputCamera]:
        """By their names in /dev."""
        return {f"video{number}": self.cameras[device_id] for device_id, number in self._numbers.items()}

    @property
    def by_name(self) -> dict[str, OutputCamera]:
        """In the bridge's directory, where each link's target has the link's name."""
        return self.cameras | self.links

    @property
    def by_device(self) -> dict[str, str]:
        return {device_id: sharing.mounted_path(device_id) for device_id in self.cameras}


def _is_usable(number: int) -> bool:
    path = sharing.shared_path(number)
    return not (sharing.is_foreign(path) or Path("/sys/class/video4linux", f"video{number}").exists())
