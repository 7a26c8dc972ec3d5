"""A digest of the code that the services run. A service has it in its environment, which shows if it is stale."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

# A wheel's bundled libraries need no reading: their digests are in their names, which its modules hold.
PACKAGES = ("v4l2d", "av", "dbus_next", "pyudev", "systemd")
_VARIABLE = "V4L2D_FINGERPRINT"


def compute(python: Path, packages: Iterable[Path], units: Iterable[str]) -> str:
    """It hashes contents and not times, since pip rewrites every file when it installs the same code again."""
    digest = hashlib.sha256("\0".join(units).encode())
    files = (path for package in packages for path in sorted(package.rglob("*")) if path.is_file())
    for path in (python, *(path for path in files if "__pycache__" not in path.parts)):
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
