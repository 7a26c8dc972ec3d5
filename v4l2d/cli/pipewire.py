"""The programs behind the PipeWire bridge's streams. Only the user's own PipeWire knows them."""

import json
import subprocess
from typing import Any

from v4l2d.common.text import printable

_TIMEOUT = 3.0


def consumers(device_id: str) -> list[str]:
    """The names that the programs linked to a camera's node give themselves. Empty if PipeWire does not say."""
    try:
        dump = subprocess.run(["pw-dump", "--no-colors"], capture_output=True, timeout=_TIMEOUT, check=False).stdout
        # It prints further arrays for what changes while it runs.
        objects, _ = json.JSONDecoder().raw_decode(dump.decode(errors="replace"))
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return []
    props: dict[object, dict[str, Any]] = {each["id"]: (each.get("info") or {}).get("props", {}) for each in objects}
    ours = {number for number, each in props.items() if each.get("node.name") == f"v4l2d.{device_id}"}
    linked = (props.get(each["link.input.node"], {}) for each in props.values() if each.get("link.output.node") in ours)
    found = ((props.get(node.get("client.id"), {}) | node).get("application.name") for node in linked)
    return sorted({printable(str(name)) for name in found if name})
