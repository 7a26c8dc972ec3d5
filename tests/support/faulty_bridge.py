"""`python -m tests.support.faulty_bridge MODULE DIRECTORY TARGET` runs a bridge with a fault that a test sets off.

TARGET is a function, as in `package.module:Class.method`, or `thread:NAME` for the start of a thread of that name.
It raises once for each time that the test creates DIRECTORY/fault.
"""

import importlib
import pkgutil
import sys
import threading
from pathlib import Path

MESSAGE = "the injected fault"


def arguments(module, target):
    """For the Python interpreter, in the checkout."""
    return "-m", "tests.support.faulty_bridge", f"v4l2d.bridges.{module}", Path.cwd(), target


def set_off():
    Path("fault").touch()


def _inject(target, trigger):
    kind, _, thread_name = target.partition(":")
    if kind == "thread":
        owner, name = threading.Thread, "start"
    else:
        path, _, name = target.replace(":", ".").rpartition(".")
        owner = pkgutil.resolve_name(path)
    original = getattr(owner, name)

    def faulty(*values, **options):
        if kind != "thread" or values[0].name == thread_name:
            try:
                trigger.unlink()
            except FileNotFoundError:
                pass
            else:
                raise RuntimeError(MESSAGE)
        return original(*values, **options)

    setattr(owner, name, faulty)


if __name__ == "__main__":
    module, directory, target = sys.argv[1:]
    del sys.argv[1:]
    _inject(target, Path(directory, "fault"))
    sys.exit(importlib.import_module(module).main())
