"""The viewer's processes as others see them."""

from contextlib import suppress
from pathlib import Path


def set_process_name(name: str) -> None:
    """`v4l2dctl who` and the journal would otherwise say that "python" is watching."""
    with suppress(OSError):
        Path("/proc/self/comm").write_text(name)
