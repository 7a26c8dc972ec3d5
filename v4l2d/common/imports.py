"""Keeping our own commands small and quick to start."""

import sys


def skip_unused_imports() -> None:
    """asyncio loads OpenSSL, and dbus-next loads GLib, if they can. Both do without, and so do we."""
    hidden = [name for name in ("ssl", "gi") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        from .dbus import values  # noqa: F401
    finally:
        for name in hidden:
            del sys.modules[name]
