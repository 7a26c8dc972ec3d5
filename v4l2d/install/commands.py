"""Running the system's own tools."""

import subprocess

from v4l2d import errors


def ask(*command: str) -> str:
    """Run a command without announcing it, and return its output."""
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise errors.Failed(f"Cannot run {command[0]}: {error.strerror}. Install it, and try again.") from None
    if result.returncode:
        cause = " ".join(result.stderr.split())
        raise errors.Failed(f"`{' '.join(command)}` failed: {cause} `journalctl -u v4l2d` may say more.")
    return result.stdout.strip()


def run(*command: str) -> None:
    ask(*command)
    print(f"Ran {' '.join(command)}")
