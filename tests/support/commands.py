"""Running programs as a user would."""

import json
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
SYSTEM_PYTHON = "/usr/bin/python3"  # It has GLib, in the lab too.
fork_server = None  # The quick tier sets one, which `ctl` then uses.


def run(*command, check=True, text=True, timeout=150, **options):
    result = subprocess.run([str(word) for word in command], capture_output=True, text=text, timeout=timeout, **options)
    return _checked(result) if check else result


def _checked(result):
    assert result.returncode == 0, f"{result.args} gave {result.returncode}: {result.stdout} {result.stderr}"
    return result


def install_in_new_environment(directory, *what):
    """This environment's pip does the work, which saves installing another pip and compiling unused modules."""
    run(sys.executable, "-m", "venv", "--clear", "--without-pip", directory)
    run(sys.executable, "-m", "pip", "--python", directory / "bin/python", "install", "--no-compile", *what)


def ctl(*words, check=True, text=True, timeout=150, **options):
    if options or not fork_server:
        return run(BIN / "v4l2dctl", *words, check=check, text=text, timeout=timeout, **options)
    result = fork_server.run(("v4l2d.cli.main", "main"), (BIN / "v4l2dctl", *words), text, timeout)
    return _checked(result) if check else result


def ctl_json(*words, **options):
    return json.loads(ctl(*words, "--json", **options).stdout)


def read_with_glib(selector, frames):
    """Capture through a pipe with another D-Bus library. Returns the format and what each frame holds."""
    return json.loads(run(SYSTEM_PYTHON, Path(__file__).with_name("glib_reader.py"), selector, frames).stdout)
