"""What the daemon remembers across restarts. docs/administration.md describes the files."""

import asyncio
import copy
import itertools
import json
import logging
import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from v4l2d import errors
from v4l2d.common import sharing
from v4l2d.common.text import folded, printable
from v4l2d.daemon.controls.presets import Presets, check_preset_name
from v4l2d.daemon.tasks import Worker, spawn_vital
from v4l2d.kernel.controls import Value
from v4l2d.kernel.crop import Rectangle

from .aliases import check_alias

FORMAT = 1
MOST_DEVICES = 256
_LARGEST_STATE = 1 << 20

log = logging.getLogger(__name__)
_T = TypeVar("_T")
_Record = TypeVar("_Record", "NodeSettings", "DeviceSettings", "StoredState")


@dataclass
class NodeSettings:
    input: int | None = None
    standard: str | None = None
    crop: Rectangle | None = None
    controls: dict[str, Value] = field(default_factory=dict)
    presets: Presets = field(default_factory=dict)

    @property
    def needs_restoring(self) -> bool:
        return replace(self, presets={}) != NodeSettings()


@dataclass
class DeviceSettings:
    alias: str = ""
    nodes: dict[str, NodeSettings] = field(default_factory=dict)

    @property
    def is_empty(self) -> bool:
        return not self.alias and all(node == NodeSettings() for node in self.nodes.values())


@dataclass(frozen=True)
class Share:
    """It stays when sharing is turned off, so that the camera gets the same path and name the next time."""

    mode: str
    number: int
    name: str


@dataclass
class StoredState:
    default: str = ""
    twins: dict[str, dict[str, str]] = field(default_factory=dict)  # Plain id, then port, to id.
    devices: dict[str, DeviceSettings] = field(default_factory=dict)
    shares: dict[str, Share] = field(default_factory=dict)  # Apart from `devices`, which any user may forget.
    names: dict[str, str] = field(default_factory=dict)  # By id, to list a device while it is absent.

    def __post_init__(self) -> None:
        self._own: dict[str, DeviceSettings] = {}  # The entries that no other state shares.

    def known_ids(self) -> set[str]:
        """The devices of which something is remembered."""
        shared = (device_id for device_id, share in self.shares.items() if share.mode != sharing.OFF)
        own = (device_id for device_id, entry in self.devices.items() if not entry.is_empty)
        return {*own, *shared, self.default} - {""}

    def alias_holder(self, alias: str, besides: str = "") -> str | None:
        holders = (
            key for key, entry in self.devices.items() if folded(entry.alias) == folded(alias) and key != besides
        )
        return next(holders, None) if folded(alias) else None

    def device(self, device_id: str) -> DeviceSettings:
        """The entry, for an edit to change. It is copied first, since earlier states share it."""
        entry = self.devices.get(device_id) or DeviceSettings()
        if entry is not self._own.get(device_id):
            nodes = {name: copied(node) for name, node in entry.nodes.items()}
            entry = self.devices[device_id] = self._own[device_id] = replace(copied(entry), nodes=nodes)
        return entry

    def node(self, device_id: str, name: str) -> NodeSettings:
        return self.device(device_id).nodes.setdefault(name, NodeSettings())


def copied(record: _Record) -> _Record:
    """A copy with dicts and lists of its own. What is in those is shared, so replace it and never change it."""
    return replace(record, **{each.name: copy.copy(getattr(record, each.name)) for each in fields(record)})


def encode(state: StoredState) -> bytes:
    members = asdict(
        state, dict_factory=lambda pairs: {key: value for key, value in pairs if value or key != "presets"}
    )
    return json.dumps({"format": FORMAT, **members}, indent=2, ensure_ascii=False).encode() + b"\n"


def decode(data: bytes) -> StoredState:
    """Raises ValueError, saying what is wrong."""
    document = _expect(json.loads(data), dict, "the file")
    if document.get("format") != FORMAT:
        raise ValueError(f"its format is {document.get('format')!r}, and this version reads {FORMAT}")
    twins = {
        plain_id: {port: _id(device_id) for port, device_id in _expect(ports, dict, plain_id).items()}
        for plain_id, ports in _expect(document.get("twins", {}), dict, "twins").items()
    }
    devices = _expect(document.get("devices", {}), dict, "devices")
    default = document.get("default", "")
    state = StoredState(_id(default) if default != "" else "", twins, {_id(k): _device(v) for k, v in devices.items()})
    state.shares = {_id(k): _share(v) for k, v in _expect(document.get("shares", {}), dict, "shares").items()}
    if len({share.number for share in state.shares.values()}) < len(state.shares):
        raise ValueError("two shares have the same number")
    names = _expect(document.get("names", {}), dict, "names")
    state.names = {_id(device_id): printable(_expect(name, str, device_id)) for device_id, name in names.items()}
    encode(state)  # JSON can hold half a surrogate pair, which neither a file nor the bus can.
    return state


def _expect(value: object, kind: type[_T], where: str) -> _T:
    if type(value) is not kind:
        raise ValueError(f"{where} must be of type {kind.__name__}, not {value!r:.40}")
    return value


def _id(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"\w+", value, re.ASCII):
        raise ValueError(f"{value!r:.40} is no device id")
    return value


def _name(check: Callable[[str], str], text: str) -> str:
    try:
        return check(text)
    except errors.InvalidArgument as error:
        raise ValueError(str(error)) from None


def _device(value: object) -> DeviceSettings:
    entry = _expect(value, dict, "a device")
    alias = _name(check_alias, _expect(entry.get("alias", ""), str, "alias"))
    nodes = _expect(entry.get("nodes", {}), dict, "nodes")
    return DeviceSettings(alias, {name: _node(_expect(node, dict, name)) for name, node in nodes.items()})


def _share(value: object) -> Share:
    entry = _expect(value, dict, "a share")
    number = _expect(entry.get("number"), int, "number")
    share = Share(_expect(entry.get("mode"), str, "mode"), number, _expect(entry.get("name"), str, "name"))
    if (
        share.mode not in sharing.MODES
        or not 0 <= share.number < sharing.NUMBER_LIMIT
        or printable(share.name) != share.name
    ):
        raise ValueError(f"{value!r:.80} is no share")
    return share


def _node(entry: dict[str, Any]) -> NodeSettings:
    def optional(key: str, kind: type[_T]) -> _T | None:
        return None if entry.get(key) is None else _expect(entry[key], kind, key)

    crop = optional("crop", list)
    if crop is not None and [type(number) for number in crop] != [int] * 4:
        raise ValueError(f"crop must be four whole numbers, not {crop!r:.40}")
    presets = optional("presets", dict) or {}
    return NodeSettings(
        optional("input", int),
        optional("standard", str),
        Rectangle(*crop) if crop else None,
        _controls(optional("controls", dict) or {}),
        {_name(check_preset_name, name): _controls(_expect(values, dict, name)) for name, values in presets.items()},
    )


def _controls(controls: dict[str, Any]) -> dict[str, Value]:
    for name, value in controls.items():
        if not isinstance(value, Value):
            raise ValueError(f"{name} must be a whole number, a boolean or text, not {value!r:.40}")
    return controls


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
        # A file of its own, so that damage to state.json can never lift the kill switch.
        self._blocked_path = directory / "blocked"
        self._worker = Worker()
        self._unsaved: list[_UnsavedEdit] = []
        self._saver: asyncio.Task[None] | None = None
        self._must_not_overwrite = False
        self._seen = StoredState()  # The names and twins of the hardware. A failed save does not take them back.
        self.state = self._saved = self._load()
        self.was_blocked = os.path.lexists(self._blocked_path)

    def alias(self, device_id: str) -> str:
        return self.state.devices.get(device_id, DeviceSettings()).alias

    def share(self, device_id: str) -> Share | None:
        """None while sharing is off."""
        share = self.state.shares.get(device_id)
        return share if share and share.mode != sharing.OFF else None

    def node_settings(self, device_id: str, name: str) -> NodeSettings:
        return copied(self.state.devices.get(device_id, DeviceSettings()).nodes.get(name, NodeSettings()))

    def note_name(self, device_id: str, name: str) -> None:
        """The next save stores the name, if anything else is remembered of the device."""
        self._seen.names[device_id] = name
        self.state = self._edited(self.state)

    def note_twins(self, plain_id: str, ports: dict[str, str]) -> None:
        """The next save stores which twin is on which port."""
        self._seen.twins[plain_id] = ports
        self.state = self._edited(self.state)

    async def change(self, edit: Callable[[StoredState], object] = lambda _: None, is_bounded: bool = False) -> None:
        """Save an edit, and only then show it in `state`. If the edit or the save fails, nothing changes.

        `is_bounded` applies the limits on size. Set it if the caller, and not the hardware, decides how much is added.
        """
        await self._enqueue(_UnsavedEdit(edit, False, is_bounded))

    def change_now(self, edit: Callable[[StoredState], object]) -> Awaitable[None]:
        """Show an edit in `state` at once. The result ends when it is on disk, or raises when it has been taken back.

        The edit is called several times, so it must change nothing but the state that it is given.
        """
        self.state = self._edited(self.state, edit)
        return self._enqueue(_UnsavedEdit(edit, True, False))

    async def save_blocked(self, blocked: bool) -> None:
        write = self._blocked_path.touch if blocked else lambda: self._blocked_path.unlink(missing_ok=True)
        try:
            await self._worker.submit(lambda: self._durably(write))
        except errors.LimitExceeded:  # No thread can start. The kill switch is worth holding up the event loop.
            self._durably(write)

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

    def _save(self, state: StoredState, is_bounded: bool) -> None:
        data = encode(state)
        if is_bounded and len(state.devices) > max(MOST_DEVICES, len(self._saved.devices)):
            raise _no_room(f"{MOST_DEVICES} devices")
        if is_bounded and len(data) > _LARGEST_STATE:
            raise _no_room(f"{_LARGEST_STATE >> 20} MiB")
        self._durably(lambda: self._write(data))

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

    def _write(self, data: bytes) -> None:
        if self._must_not_overwrite:
            raise OSError(0, f"{self._path.name} could be neither read nor set aside")
        draft = self._path.with_suffix(".new")
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)

    def _load(self) -> StoredState:
        try:
            return decode(self._path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError, RecursionError) as error:
            self._set_aside(error)
        return StoredState()

    def _set_aside(self, cause: Exception) -> None:
        names = (self._path.with_name(f"{self._path.name}.damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        try:
            self._path.rename(aside)
        except OSError as error:
            self._must_not_overwrite = True
            log.error("%s is damaged (%s) and cannot be moved (%s): nothing will be saved", self._path, cause, error)
        else:
            log.error("%s is damaged (%s). It is kept as %s; starting without settings", self._path, cause, aside)
