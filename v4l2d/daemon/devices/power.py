"""Whether a USB camera is asleep, from sysfs, which never wakes it."""

from pathlib import Path

from v4l2d.daemon.sources.v4l2.records import NodeRecord


def _attribute(record: NodeRecord, name: str) -> str:
    try:
        return Path(record.parent, "power", name).read_text().strip() if record.usb else ""
    except OSError:
        return ""


def is_asleep(record: NodeRecord) -> bool:
    return _attribute(record, "runtime_status") in ("suspended", "suspending")


def autosuspend_delay(record: NodeRecord) -> float:
    """The idle seconds after which it falls asleep; 0 if it never does."""
    delay = _attribute(record, "autosuspend_delay_ms")
    return int(delay) / 1000 if delay.isdigit() and _attribute(record, "control") == "auto" else 0.0
