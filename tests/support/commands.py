"""Running programs as a user would."""

import json
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
SYSTEM_PYTHON = "/usr/bin/python3"  # It has GLib, in the lab too.


def run(*command, check=True, text=True, timeout=150, **options):
    result = subprocess.run([str(word) for word in command], capture_output=True, text=text, timeout=timeout, **options)
    assert not check or result.returncode == 0, f"{command} gave {result.returncode}: {result.stdout} {result.stderr}"
    return result


def ctl(*words, **options):
    return run(BIN / "v4l2dctl", *words, **options)


def ctl_json(*words, **options):
    return json.loads(ctl(*words, "--json", **options).stdout)


def read_with_glib(selector, frames):
    """Capture through a pipe with another D-Bus library. Returns the format and what each frame holds."""
    return json.loads(run(SYSTEM_PYTHON, Path(__file__).with_name("glib_reader.py"), selector, frames).stdout)
