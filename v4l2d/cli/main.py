"""The `v4l2dctl` command: running a subcommand, and turning its outcome into an exit code."""

import importlib
import os
import sys

from v4l2d import errors

from .commands import parse
from .output import warn

EXIT_CODES: dict[int, tuple[str, tuple[type[errors.Error], ...]]] = {
    0: ("Success. Also a closed pipe, and Ctrl-C during `capture`, `feed` or `monitor`", ()),
    1: ("Any other failure, or `doctor` found a problem", ()),
    2: ("A wrong argument or value", (errors.InvalidArgument,)),
    3: ("No such device, several fit, or it was unplugged", (errors.NotFound, errors.Ambiguous, errors.Disconnected)),
    4: ("The daemon cannot be reached", (errors.DaemonUnavailable,)),
    5: ("Not allowed, or the cameras are blocked", (errors.NotAuthorized, errors.Blocked)),
    6: ("The device is busy", (errors.Busy,)),
    130: ("Ctrl-C during any other command", ()),
}


def main() -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # A name that the locale cannot show is no reason to fail.
    try:
        status = _run(sys.argv[1:])
        sys.stdout.flush()
    except errors.Error as error:
        warn(str(error))
        return next((code for code, (_, kinds) in EXIT_CODES.items() if isinstance(error, kinds)), 1)
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python would try to flush again at exit.
        if isinstance(error, BrokenPipeError):
            return 0
        warn(f"Cannot write {error.filename or 'the output'}: {error.strerror}.")
        return 1
    return status


def _run(arguments: list[str]) -> int:
    if arguments[:1] == ["__complete"]:
        from .completion import complete

        sys.stdout.writelines(f"{candidate}\n" for candidate in complete(" ".join(arguments[1:])))
        return 0
    options = parse(arguments)
    module, _, function = options.handler.partition(":")
    return getattr(importlib.import_module(f".commands.{module}", __package__), function)(options) or 0
