"""Writing the settings file that `importing` reads. docs/settings.md describes it."""

import json
from collections.abc import Collection, Mapping
from typing import Any

from v4l2d.common.sharing import OFF
from v4l2d.common.text import is_control
from v4l2d.daemon.controls.values import is_action_name
from v4l2d.kernel.controls import Value

from .store import NodeSettings, StoredState

FILE_FORMAT = 1


def export(state: StoredState, device_ids: Collection[str]) -> str:
    twins = {plain_id: ports for plain_id, ports in state.twins.items() if set(ports.values()) & set(device_ids)}
    document = {
        "format": FILE_FORMAT,
        **_without_empty(default=state.default if state.default in device_ids else "", twins=twins),
        "devices": {device_id: _device(state, device_id) for device_id in sorted(device_ids)},
    }
    text = json.dumps(document, indent=2, ensure_ascii=False)
    # json leaves some characters that could steer a terminal.
    unsafe = {ord(each): f"\\u{ord(each):04x}" for each in set(text) - {"\n"} if is_control(each)}
    return text.translate(unsafe) + "\n"


def _device(state: StoredState, device_id: str) -> dict[str, Any]:
    entry, share = state.devices.get(device_id), state.shares.get(device_id)
    return _without_empty(
        name=state.names.get(device_id),
        alias=entry and entry.alias,
        sharing=share.mode if share and share.mode != OFF else None,
        nodes=entry and _without_empty(**{name: _node(node) for name, node in sorted(entry.nodes.items())}),
    )


def _node(node: NodeSettings) -> dict[str, Any]:
    return _without_empty(
        input=node.input,
        standard=node.standard,
        crop=node.crop,
        controls=_settings(node.controls),
        presets=node.presets,
    )


def _settings(values: Mapping[str, Value]) -> dict[str, Value]:
    """The first release stored speeds and relative moves too."""
    return {name: value for name, value in values.items() if not is_action_name(name)}


def _without_empty(**members: object) -> dict[str, Any]:
    return {key: value for key, value in members.items() if value not in (None, "", {})}
