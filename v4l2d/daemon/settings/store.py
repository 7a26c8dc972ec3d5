"""Keeping the settings on disk, without making the event loop or a camera wait for it.

The rules, the virtual cameras and each kill switch have files of their own. So they outlast both damage to state.json
and an older release, which drops the keys that it does not know.
"""

import asyncio
import itertools
import logging
import os
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from v4l2d import errors
from v4l2d.common import sharing
from v4l2d.daemon.tasks import Signal, Worker, spawn_vital

from . import sensors, virtual
from .checks import MOST_DEVICES
from .schema import DeviceSettings, NodeSettings, Share, StoredState, copied, decode, encode, encode_rules

_LARGEST_STATE = 4 << 20
_T = TypeVar("_T")

log = logging.getLogger(__name__)


def _no_room(limit: str) -> errors.LimitExceeded:
    return errors.LimitExceeded(
        f"The remembered settings may take {limit}. Delete some presets, or forget a device of `v4l2dctl list --all`."
    )


def _sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@dataclass(eq=False)
class _UnsavedEdit:
    apply: Callable[[StoredState], object]
    is_visible: bool  # In `Store.state`, before it is on disk.
    is_bounded: bool
    outcome: asyncio.Future[None] = field(default_factory=asyncio.Future)


class Store:
    """Each edit makes a new `state`, and none is changed afterwards. So any thread may read it without a lock."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / "state.json"
        self._rules_path = directory / "rules.json"
        self._virtual_path = directory / "virtual.json"
        self._sensors_path = directory / "libcamera.json"
        self._worker = Worker()
        self._unsaved: list[_UnsavedEdit] = []
        self._saver: asyncio.Task[None] | None = None
        self._must_not_overwrite: set[Path] = set()
        self._seen = StoredState()  # The names and twins of the hardware. A failed save does not take them back.
        state, with_rules = (self._load(path, decode) or StoredState() for path in (self._path, self._rules_path))
        self.state = self._saved = replace(state, rules=with_rules.rules)
        self.virtual = self._load(self._virtual_path, virtual.decode) or {}  # By id. Not the transient ones.
        self.sensors = self._load(self._sensors_path, sensors.decode) or sensors.KnownSensors()
        self.saved: Signal[[]] = Signal()  # After each attempt to save, once `state` shows its outcome.
        # The kill switches that were on at the start, by device id. The empty one is for all cameras.
        self.was_blocked = {path.name.partition("-")[2] for path in directory.glob("blocked-?*")}
        if os.path.lexists(self._switch_path("")):
            self.was_blocked.add("")

    def alias(self, device_id: str) -> str:
        return self.state.devices.get(device_id, DeviceSettings()).alias

    def share(self, device_id: str) -> Share | None:
        """None while sharing is off."""
        share = self.state.shares.get(device_id)
        return share if share and share.mode != sharing.OFF else None

    def node_settings(self, device_id: str, name: str) -> NodeSettings:
        """Only to be read. It stays as it is, since an edit works on a copy."""
        entry = self.state.devices.get(device_id)
        return (entry and entry.nodes.get(name)) or NodeSettings()

    def note_name(self, device_id: str, name: str) -> None:
        """The next save stores the name, if anything else is remembered of the device."""
        self._seen.names[device_id] = name
        self.state = self._edited(self.state)

    def forget_name(self, device_id: str) -> None:
        """Undo `note_name`. Users choose the names of virtual cameras, so there is no end to those."""
        self._seen.names.pop(device_id, None)

    @property
    def seen_names(self) -> Mapping[str, str]:
        """By id, of every device since the daemon's start."""
        return self._seen.names

    def note_twins(self, plain_id: str, ports: dict[str, str]) -> None:
        """The next save stores which twin is on which port."""
        self._seen.twins[plain_id] = ports
        self.state = self._edited(self.state)

    async def change(self, edit: Callable[[StoredState], object] = lambda _: None, is_bounded: bool = False) -> None:
        """Save an edit, and only then show it in `state`. If the edit or the save fails, nothing changes.

        `is_bounded` applies the limits on size. Set it if the caller, and not the hardware, decides how much is added.
        """
        await self._enqueue(_UnsavedEdit(edit, False, is_bounded))

    async def preview(self, edit: Callable[[StoredState], object]) -> StoredState:
        """The state that a bounded `change` would give. It raises as that would, and changes nothing."""
        draft = self._edited(self.state, edit)
        await self._worker.submit(partial(self._encoded, draft, True))
        return draft

    def change_now(self, edit: Callable[[StoredState], object]) -> Awaitable[None]:
        """Show an edit in `state` at once. The result ends when it is on disk, or raises when it has been taken back.

        The edit is called several times, so it must change nothing but the state that it is given.
        Taking it back is not announced, so use `change` for anything that a D-Bus property shows.
        """
        self.state = self._edited(self.state, edit)
        return self._enqueue(_UnsavedEdit(edit, True, False))

    async def save_blocked(self, blocked: bool, device_id: str = "") -> None:
        path = self._switch_path(device_id)
        write = path.touch if blocked else lambda: path.unlink(missing_ok=True)
        try:
            await self._worker.submit(lambda: self._durably(write))
        except errors.LimitExceeded:  # No thread can start. The kill switch is worth holding up the event loop.
            self._durably(write)

    async def save_virtual(self, cameras: dict[str, virtual.VirtualSpec]) -> None:
        files = {self._virtual_path: virtual.encode(cameras)}
        await self._worker.submit(lambda: self._durably(lambda: self._write(files)))
        self.virtual = cameras

    async def save_sensors(self, known: sensors.KnownSensors) -> None:
        files = {self._sensors_path: sensors.encode(known)}
        await self._worker.submit(lambda: self._durably(lambda: self._write(files)))

    def _switch_path(self, device_id: str) -> Path:
        return self._path.with_name(f"blocked-{device_id}" if device_id else "blocked")

    def _edited(self, state: StoredState, edit: Callable[[StoredState], object] = lambda _: None) -> StoredState:
        draft = copied(state)
        draft.twins |= {key: draft.twins.get(key, {}) | ports for key, ports in self._seen.twins.items()}
        edit(draft)
        known, names = draft.known_ids(), draft.names | self._seen.names
        draft.devices = {device_id: entry for device_id, entry in draft.devices.items() if not entry.is_empty}
        draft.names = {device_id: name for device_id, name in names.items() if device_id in known}
        return draft

    def _enqueue(self, edit: _UnsavedEdit) -> Awaitable[None]:
        self._unsaved.append(edit)
        if not self._saver or self._saver.done():
            self._saver = spawn_vital(self._save_all())
        return edit.outcome

    async def _save_all(self) -> None:
        """Edits that queue up share one write. A bounded edit is written alone, so that its limit fails no other."""
        while self._unsaved:
            batch = list(itertools.takewhile(lambda edit: not edit.is_bounded, self._unsaved)) or self._unsaved[:1]
            draft, failure = self._replay(batch), None
            if batch := [edit for edit in batch if edit in self._unsaved]:
                try:
                    await self._worker.submit(partial(self._save, draft, batch[0].is_bounded))
                    self._saved = draft
                except Exception as error:
                    failure = error
            for edit in batch:
                self._finish(edit, failure)
            self.state = self._replay([edit for edit in self._unsaved if edit.is_visible])
            self.saved.emit()

    def _replay(self, edits: list[_UnsavedEdit]) -> StoredState:
        """The saved state with these edits. One that raises is finished with its error, and left out."""
        state = self._edited(self._saved)
        for edit in edits:
            try:
                state = self._edited(state, edit.apply)
            except Exception as error:
                self._finish(edit, error)
        return state

    def _finish(self, edit: _UnsavedEdit, failure: Exception | None) -> None:
        self._unsaved.remove(edit)
        if not edit.outcome.cancelled():
            edit.outcome.set_exception(failure) if failure else edit.outcome.set_result(None)

    def _encoded(self, state: StoredState, is_bounded: bool) -> bytes:
        """A state that has outgrown a limit in other ways may stay as large as it is."""
        data = encode(replace(state, rules=()))
        if is_bounded and len(state.devices) > max(MOST_DEVICES, len(self._saved.devices)):
            raise _no_room(f"{MOST_DEVICES} devices")
        if is_bounded and len(data) > _LARGEST_STATE and len(data) > len(self._encoded(self._saved, False)):
            raise _no_room(f"{_LARGEST_STATE >> 20} MiB")
        return data

    def _save(self, state: StoredState, is_bounded: bool) -> None:
        files = {self._path: self._encoded(state, is_bounded)}
        if state.rules != self._saved.rules:
            files[self._rules_path] = encode_rules(state)
        self._durably(lambda: self._write(files))

    def _durably(self, write: Callable[[], None]) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write()
            _sync_directory(self._path.parent)
        except OSError as error:
            raise errors.Failed(
                f"The change cannot be remembered in {self._path.parent}: {error.strerror}. "
                "Earlier settings are safe. Put that right, then make the change again."
            ) from None

    def _write(self, files: dict[Path, bytes]) -> None:
        """No file is replaced until all are written, so a full disk changes none."""
        for path in self._must_not_overwrite & files.keys():
            raise OSError(0, f"{path.name} could be neither read nor set aside")
        try:
            for path, data in files.items():
                with path.with_suffix(".new").open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
            for path in files:
                path.with_suffix(".new").replace(path)
        finally:
            for path in files:
                path.with_suffix(".new").unlink(missing_ok=True)

    def _load(self, path: Path, read: Callable[[bytes], _T]) -> _T | None:
        try:
            return read(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError, RecursionError) as error:
            self._set_aside(path, error)
        return None

    def _set_aside(self, path: Path, cause: Exception) -> None:
        names = (path.with_name(f"{path.name}.damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        try:
            path.rename(aside)
        except OSError as error:
            self._must_not_overwrite.add(path)
            log.error("%s is damaged (%s) and cannot be moved (%s): nothing will be saved", path, cause, error)
        else:
            log.error("%s is damaged (%s). It is kept as %s; starting without its settings", path, cause, aside)
