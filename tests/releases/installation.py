"""A version of v4l2d with its commands: today's, or a release that is installed from git."""

import json
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.bus import has_owner, running
from tests.support.commands import BIN, CHECKOUT, run
from tests.support.waiting import until

RELEASES = ["695b3ff"]  # Add each new release here.


class Installation:
    def __init__(self, programs=BIN):
        self.programs = programs

    @classmethod
    def from_git(cls, commit, directory):
        run(sys.executable, "-m", "venv", directory)
        run("git", "-C", CHECKOUT, "archive", "--output", directory / "source.tar", "--prefix", "v4l2d/", commit)
        run(directory / "bin/pip", "install", directory / "source.tar")
        return cls(directory / "bin")

    @contextmanager
    def serving(self, state):
        with running(self.programs / "v4l2d", "--session", "--demo", "--state-dir", state, "--runtime-dir", "run"):
            until(lambda: has_owner("org.v4l2d"))
            yield
        until(lambda: not has_owner("org.v4l2d"))

    def run(self, program, *words, **options):
        return run(self.programs / program, *words, **options)

    def ctl_json(self, *words):
        return json.loads(self.run("v4l2dctl", *words, "--json").stdout)

    def python(self, script):
        """Runs a script of this directory, isolated so that it imports this version and not the checkout."""
        return json.loads(self.run("python", "-I", Path(__file__).with_name(script)).stdout)
