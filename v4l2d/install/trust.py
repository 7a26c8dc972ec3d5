"""Whether the service can run this interpreter and this code, and whether only root can change them."""

import json
import shlex
import stat
import subprocess
from pathlib import Path

from v4l2d import errors

from .fingerprint import PACKAGES

_REQUIRED = ("v4l2d", "dbus_next", "pyudev", "av")
_HIDDEN_FROM_SERVICE = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
_FIX = (
    "Install v4l2d as root with the system's Python, then run its install: "
    "sudo /usr/bin/python3 -m venv /opt/v4l2d && sudo /opt/v4l2d/bin/pip install . && sudo /opt/v4l2d/bin/v4l2d install"
)
_SURVEY = """
import importlib.util, json, sys
specs = filter(None, map(importlib.util.find_spec, sys.argv[1:]))
packages = {spec.name: list(spec.submodule_search_locations or ()) for spec in specs}
print(json.dumps([sys.path, sys.prefix + "/pyvenv.cfg", packages]))
"""


def check_installation(python: Path) -> list[Path]:
    """Returns the directories of `PACKAGES`, or raises an error with the fix. `python` runs only once it has passed."""
    _check_way_to(python, must_be_readable=True)
    try:
        survey = subprocess.run([python, "-I", "-c", _SURVEY, *PACKAGES], capture_output=True, check=True)
        search_path, configuration, packages = json.loads(survey.stdout)
        needed = [configuration, *(packages[name][0] for name in _REQUIRED)]
    except (OSError, ValueError, LookupError, subprocess.CalledProcessError):
        raise errors.Failed(f"{python} cannot import v4l2d and its dependencies by itself. {_FIX}") from None
    for top in map(Path, (*needed, *search_path)):
        _check_way_to(top, must_be_readable=True)
        for path in top.rglob("*"):
            if path.is_symlink():
                _check_way_to(path, must_be_readable=False)
            else:
                _check(path, must_be_readable=str(top) in needed and "__pycache__" not in path.parts)
    return [Path(directory) for directories in packages.values() for directory in directories]


def _check_way_to(path: Path, must_be_readable: bool, links_left: int = 40) -> None:
    for step in (*reversed(path.parents), path):
        if must_be_readable and str(step) in _HIDDEN_FROM_SERVICE:
            raise errors.Failed(f"The service's user cannot read {path}: {step} is hidden from it. {_FIX}")
        if step.is_symlink() and links_left:
            _check_way_to(step.parent / step.readlink(), must_be_readable, links_left - 1)
        elif step.exists():
            _check(step, must_be_readable)


def _check(path: Path, must_be_readable: bool) -> None:
    facts, shown = path.stat(), shlex.quote(str(path))
    if facts.st_uid or facts.st_mode & stat.S_IWOTH or (facts.st_mode & stat.S_IWGRP and facts.st_gid):
        raise errors.Failed(
            f"A user other than root can change {shown}, and so could take over the cameras. "
            f"Run `chown -R root:root {shown} && chmod -R go-w {shown}`. Or: {_FIX}"
        )
    needed = stat.S_IXOTH if stat.S_ISDIR(facts.st_mode) else stat.S_IROTH
    if must_be_readable and not facts.st_mode & needed:
        raise errors.Failed(f"The service's user cannot read {shown}. Run `chmod -R o+rX {shown}`. Or: {_FIX}")
