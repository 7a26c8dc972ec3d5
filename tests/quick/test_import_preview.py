"""`import --dry-run`, large files, and the aliases of absent cameras."""

import json
import random
from pathlib import Path

import pytest

import v4l2d
from tests.rig.hardware import webcam
from tests.support.commands import ctl, ctl_json
from v4l2d.client.connection import connect
from v4l2d.common import names, packing

ABSENT = "usb_1234_abcd_X"


def test_a_dry_run_shows_what_the_import_then_changes(rig):
    camera = rig.plug(webcam())
    camera.set_alias("desk")
    camera.set_controls(brightness=10, contrast=20)
    own = {"alias": "", "nodes": {"capture0": {"controls": {"brightness": 11, "contrast": 20}}}}
    rule = {"program": "zoom", "rule": "deny"}
    Path("new.json").write_text(json.dumps({"rules": [rule], "devices": {camera.id: own, ABSENT: {"alias": "desk"}}}))
    before, stored = v4l2d.export_settings(), {path: path.read_bytes() for path in rig.directory.rglob("state.json")}
    assert sorted(ctl("import", "--dry-run", "new.json").stdout.splitlines()[:-1]) == sorted(
        [
            f"rules: (none) -> {json.dumps(rule)}",
            f'{camera.id}.alias: "desk" -> (none)',
            f"{camera.id}.nodes.capture0.controls.brightness: 10 -> 11",
            f'{ABSENT}.alias: (none) -> "desk"',
        ]
    )
    facts = ctl_json("import", "--dry-run", "new.json")
    assert facts["needs_administrator"]
    assert {"keys": ["devices", ABSENT, "alias"], "old": None, "new": "desk"} in facts["changes"]
    assert v4l2d.export_settings() == before and camera.get_controls("brightness") == {"brightness": 10}
    assert stored and all(path.read_bytes() == data for path, data in stored.items())
    ctl("import", "new.json")
    assert ctl("import", "--dry-run", "new.json").stdout == "Nothing would change.\n"


@pytest.mark.parametrize(("entry", "cause"), [({"alais": "x"}, "Line 1"), ({"alias": "desk"}, "belongs to")])
def test_a_dry_run_fails_as_the_import_would(rig, entry, cause):
    rig.plug(webcam()).set_alias("desk")
    with pytest.raises(v4l2d.InvalidArgument, match=cause):
        v4l2d.preview_import(json.dumps({"devices": {ABSENT: entry}}))


def test_an_export_of_150_cameras_with_16_presets_each_is_imported(rig):
    value = random.Random(1).randrange
    devices = {
        f"usb_1234_abcd_{number}": {
            "nodes": {
                "capture0": {"presets": {str(n): {f"knob_{k}": value(9999) for k in range(16)} for n in range(16)}}
            }
        }
        for number in range(150)
    }
    v4l2d.import_settings(json.dumps({"devices": devices}))
    ctl("export", "-o", "all.json")
    text = Path("all.json").read_text()
    assert len(text) > 1 << 20 and len(packing.pack(text)) > 64 << 10
    v4l2d.forget("usb_1234_abcd_7")
    ctl("import", "all.json")
    assert v4l2d.export_settings() == text


def test_parts_belong_to_their_connection_and_are_bounded(rig):
    with connect() as connection:
        connection.call(names.ROOT, names.MANAGER, "SendSettingsPart", "ay", b"unfinished")
        assert v4l2d.preview_import("{}").changes == []
        with pytest.raises(v4l2d.LimitExceeded, match="5 MiB"):
            for _ in range(200):
                connection.call(names.ROOT, names.MANAGER, "SendSettingsPart", "ay", bytes(30_000))


def test_the_advice_frees_the_alias_of_an_absent_camera_and_keeps_its_settings(rig):
    nodes = {"capture0": {"controls": {"brightness": 3}}}
    v4l2d.import_settings(json.dumps({"devices": {ABSENT: {"alias": "door", "nodes": nodes}}}))
    camera = rig.plug(webcam())
    refusal = ctl("alias", camera.id, "door", check=False).stderr
    assert f"`v4l2dctl alias {ABSENT} --remove`" in refusal and "forget" not in refusal
    assert ctl_json("alias", "door", "--remove") == {"id": ABSENT, "name": "", "alias": "", "previous": "door"}
    ctl("alias", camera.id, "door")
    assert json.loads(v4l2d.export_settings())["devices"][ABSENT] == {"nodes": nodes}
    assert ctl("alias", "nonesuch", "--remove", check=False).returncode == 3 and v4l2d.device("door").id == camera.id
