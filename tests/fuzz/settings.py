"""state.json, as damage or an editor might leave it."""

import json

from tests.support.commands import CHECKOUT
from v4l2d.common.dbus.values import Typed, pack
from v4l2d.daemon.settings import schema

SEEDS = [
    json.dumps(json.loads((CHECKOUT / "tests/quick/data/state-format-1.json").read_bytes())).encode(),
    b'{"format":1,"shares":{"a":{"mode":"on","number":60,"name":"A"},"b":{"mode":"off","number":61,"name":"B"}}}',
    b'{"format":1,"devices":{"a":{"alias":"x","nodes":{"n":{"input":0,"controls":{"c":"\\u0041"}}}}}}',
]


def check(data):
    try:
        state = schema.decode(data)
    except (ValueError, RecursionError):  # `Store` sets the file aside for these. Any other stops the daemon.
        return
    saved = schema.encode(state)
    assert schema.decode(saved) == state and schema.encode(schema.decode(saved)) == saved
    # These become properties on the bus, and parts of paths.
    for device_id, device in state.devices.items():
        pack("ov", (f"/org/v4l2d/devices/{device_id}", Typed("s", device.alias)))
        assert device_id.isascii() and "/" not in device_id + device.alias and device.alias not in (".", "..")
    for share in state.shares.values():
        pack("su", (share.name, share.number))
