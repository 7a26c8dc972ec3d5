"""A digest of the code that the services run. Each gets it in its environment, and so shows what it started with."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from .commands import ask

# A wheel's bundled libraries need no reading: their digests are in their names, which its modules hold.
PACKAGES = ("v4l2d", "av", "dbus_next", "numpy", "pyudev", "simplejpeg", "systemd")
_VARIABLE = "V4L2D_FINGERPRINT"
_SURVEY = """
import importlib.util, json, sys
specs = filter(None, map(importlib.util.find_spec, sys.argv[1:]))
print(json.dumps([path for spec in specs for path in spec.submodule_search_locations or ()]))
"""


def compute(python: Path, units: Iterable[str]) -> str:
    """It goes by content, since pip gives every file a new time when it installs the same code again."""
    digest = hashlib.sha256("\0".join(units).encode())
    for path in (python, *_code(python)):
        with path.open("rb") as file:
            digest.update(bytes(path) + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:32]


def drop_in(fingerprint: str) -> str:
    comment = "# `v4l2d install` restarts a service that was started with another value."
    return f"{comment}\n[Service]\nEnvironment={_VARIABLE}={fingerprint}\n"


def is_run_by(pid: int, fingerprint: str) -> bool:
    try:
        return f"{_VARIABLE}={fingerprint}".encode() in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
    except OSError:
        return False


def _code(python: Path) -> Iterator[Path]:
    for package in json.loads(ask(str(python), "-I", "-c", _SURVEY, *PACKAGES)):
        yield from sorted(
            path for path in Path(package).rglob("*") if "__pycache__" not in path.parts and path.is_file()
        )
