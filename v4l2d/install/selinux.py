"""The policy module, without which the bus drops the daemon at its first `Capture`."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from v4l2d import errors
from v4l2d.common.resources import data_directory

from .commands import ask, run

_MODULE = "v4l2d"
_PRIORITY = "200"  # That of packages. An administrator's own module of this name, at 400, overrides it.


def is_enabled() -> bool:
    return Path("/sys/fs/selinux/enforce").exists()


def load(installed: Iterable[Path]) -> None:
    """A new file has the label of its directory, which is not always the one that its reader may use."""
    run("semodule", "--priority", _PRIORITY, "--install", str(data_directory("selinux") / f"{_MODULE}.cil"))
    ask("restorecon", *map(str, installed))


def remove() -> None:
    """Also while SELinux is off, since the module would be back when it is turned on."""
    if shutil.which("semodule") and _is_in_store():
        run("semodule", "--priority", _PRIORITY, "--remove", _MODULE)


def _is_in_store() -> bool:
    try:
        modules = ask("semodule", "--list-modules=full").splitlines()
    except errors.Failed:
        if is_enabled():
            raise
        return False  # The tools are there, and no policy.
    return [_PRIORITY, _MODULE] in (line.split()[:2] for line in modules)
