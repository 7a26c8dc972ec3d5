"""libcamera.json: what the daemon has learnt of libcamera's cameras. Nothing in it is a user's choice."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from .schema import FORMAT


@dataclass(frozen=True)
class KnownSensors:
    # By the receiver's id, libcamera's ids of its cameras, in the order in which they were first seen.
    order: dict[str, list[str]] = field(default_factory=dict)
    # By libcamera's id, the modes and controls that the camera showed when it was acquired. Their reader checks them.
    measured: dict[str, dict[str, Any]] = field(default_factory=dict)


def encode(known: KnownSensors) -> bytes:
    return json.dumps({"format": FORMAT, **asdict(known)}).encode() + b"\n"


def decode(data: bytes) -> KnownSensors:
    """Raises `ValueError`."""
    match json.loads(data):
        case {"order": dict(order), "measured": dict(measured)} if all(
            isinstance(ids, list) and all(isinstance(each, str) for each in ids) for ids in order.values()
        ) and all(isinstance(each, dict) for each in measured.values()):
            return KnownSensors(order, measured)
    raise ValueError("it does not have the order and the modes of libcamera's cameras")
