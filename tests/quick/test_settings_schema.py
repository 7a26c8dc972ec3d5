"""A setting is declared in one place."""

import json
from dataclasses import dataclass, field
from typing import Annotated

import pytest

from v4l2d import errors
from v4l2d.common.relaxed_json import parse
from v4l2d.daemon.settings import checks, schema
from v4l2d.daemon.settings.schema import SettingsKey

FILE = {
    "format": 1,
    "motto": "smile",
    "devices": {"usb_046d_0825_A1": {"owner": "lab", "room": "attic", "nodes": {"capture0": {"lens": "wide"}}}},
}


@pytest.fixture(autouse=True)
def new_keys(monkeypatch):
    @dataclass
    class NodeSettings(schema.NodeSettings):
        lens: Annotated[str, SettingsKey(checks.text)] = ""

    @dataclass
    class DeviceSettings(schema.DeviceSettings):
        room: Annotated[str, SettingsKey(checks.text)] = ""

    @dataclass
    class StoredState(schema.StoredState):
        motto: Annotated[str, SettingsKey(checks.text)] = ""
        owners: Annotated[dict, SettingsKey(checks.text, needs_administrator=True, in_device="owner")] = field(
            default_factory=dict
        )

    for record in (NodeSettings, DeviceSettings, StoredState):
        monkeypatch.setattr(schema, record.__name__, record)


def read(document, state):
    return schema.read_changes(parse(json.dumps(document, indent=1)), state, {}, ["capture"])


def test_a_new_key_is_imported_saved_loaded_and_exported():
    state = schema.StoredState()
    schema.apply_changes(state, changes := read(FILE, state))
    loaded = schema.decode(schema.encode(state))
    assert loaded == state and json.loads(schema.export(loaded, loaded.known_ids())) == FILE
    assert schema.needs_administrator(changes) and not schema.needs_administrator(read(FILE, loaded))


def test_a_new_key_gets_the_usual_messages():
    with pytest.raises(errors.InvalidArgument, match=r'^Line 2, at moto: There is no key "moto" here.*"motto"'):
        read({"moto": ""}, schema.StoredState())
    with pytest.raises(ValueError, match=r"at owners\.a: Expected text"):
        schema.decode(b'{"format": 1, "owners": {"a": 5}}')
