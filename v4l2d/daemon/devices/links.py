"""Symbolic links in the runtime directory, for programs that want a path."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from v4l2d.common import sharing
from v4l2d.daemon.settings.store import Store

from .device import PluggedDevice
from .registry import Registry
from .sharing import covered_path, file_path

log = logging.getLogger(__name__)
_DIRECTORIES = ("by-id", "by-alias", sharing.COVERABLE)


class Links:
    def __init__(self, directory: Path, registry: Registry, store: Store) -> None:
        self._directory = directory
        self._registry = registry
        self._store = store
        # What a killed daemon left behind is removed like any link that is no longer wanted.
        found = (directory / "default", *(link for name in _DIRECTORIES for link in directory.glob(f"{name}/*")))
        self._made = {str(link.relative_to(directory)): "" for link in found if os.path.islink(link)}  # noqa: PTH114
        registry.changed.connect(lambda _: self.update())

    def update(self) -> None:
        wanted = {}
        default = self._registry.default
        for device in self._registry.devices.values():
            share = self._store.share(device.id)
            is_closed = share is not None and share.mode in sharing.CLOSING_MODES
            if covered := covered_path(device, share):
                wanted[f"{sharing.COVERABLE}/{Path(covered).name}"] = covered
            has_only_file = is_closed or (device.camera and not device.capture_node)
            if target := file_path(device, share) if has_only_file else _target(device):
                wanted[f"by-id/{device.id}"] = target
                if alias := self._store.alias(device.id):
                    wanted[f"by-alias/{alias}"] = target
                if device is default and not has_only_file:  # Through /dev/video, programs would list it twice.
                    wanted["default"] = target
        self._apply(wanted)

    def clear(self) -> None:
        self._apply({})

    def _apply(self, wanted: dict[str, str]) -> None:
        for name in self._made.keys() - wanted.keys():
            with suppress(OSError):
                (self._directory / name).unlink()
        for name, target in wanted.items() - self._made.items():
            try:
                self._link(name, target)
            except OSError as error:
                log.warning("Cannot make the link %s in %s: %s", name, self._directory, error.strerror)
        self._made = wanted

    def _link(self, name: str, target: str) -> None:
        link, draft = self._directory / name, self._directory / ".link"
        link.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        draft.symlink_to(target)
        try:
            draft.replace(link)
        finally:
            draft.unlink(missing_ok=True)


def _target(device: PluggedDevice) -> str | None:
    nodes = [device.capture_node] if device.capture_node else device.nodes.values()
    # A simulated camera has no file to point at.
    return next((node.record.path for node in nodes if node.present and Path(node.record.path).exists()), None)
