"""Keeping a virtual camera, whose name any user chooses, from passing for another camera."""

from collections.abc import Iterable, Iterator, Mapping

from v4l2d import errors
from v4l2d.common.ids import is_virtual_id
from v4l2d.common.text import folded, quoted, skeleton
from v4l2d.daemon.settings.schema import StoredState

from .device import PluggedDevice

VIRTUAL_SUFFIX = " (virtual)"


class TakenNames:
    """All that the cameras go by: the present ones, the remembered ones, and those `seen` since the daemon's start."""

    def __init__(self, devices: Iterable[PluggedDevice], state: StoredState, seen: Mapping[str, str]) -> None:
        self._by_skeleton: dict[str, list[tuple[str, str]]] = {}
        for device_id, label in _labels(devices, state, seen):
            if key := skeleton(label):
                self._by_skeleton.setdefault(key, []).append((device_id, label))

    def yielding(self, wanted: Mapping[str, str]) -> dict[str, str]:
        """The names of virtual cameras, by id. Each gives the one that it wants up to a real camera."""
        names, used = dict(wanted), set(map(folded, wanted.values()))
        for device_id, name in wanted.items():
            while self._is_real(name) or (name != wanted[device_id] and folded(name) in used):
                name += VIRTUAL_SUFFIX
            names[device_id] = name
            used.add(folded(name))
        return names

    def check_free(self, word: str, device_id: str, what: str) -> None:
        """For the name or the alias of the virtual camera with this id."""
        for other_id, label in self._by_skeleton.get(skeleton(word), ()):
            if other_id != device_id:
                relation = "is" if folded(label) == folded(word) else f"looks like {quoted(label)}, which is"
                raise errors.InvalidArgument(f"{quoted(word)} {relation} taken by {other_id}. Choose another {what}.")

    def _is_real(self, word: str) -> bool:
        return any(not is_virtual_id(device_id) for device_id, _ in self._by_skeleton.get(skeleton(word), ()))


def _labels(devices: Iterable[PluggedDevice], state: StoredState, seen: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    for device in devices:
        facts, cards = device.facts, (node.info.capabilities.card for node in device.nodes.values())
        for label in (device.id, device.name, facts.product, facts.model, facts.serial, facts.bus_info, *cards):
            yield device.id, label
    yield from ((device_id, entry.alias) for device_id, entry in state.devices.items())
    # A transient camera that has gone leaves its name free.
    absent = (*state.names.items(), *seen.items(), *((key, share.name) for key, share in state.shares.items()))
    yield from ((device_id, label) for device_id, label in absent if not is_virtual_id(device_id))
    yield from ((device_id, device_id) for device_id in (*state.known_ids(), *seen))
