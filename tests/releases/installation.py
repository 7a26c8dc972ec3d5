"""A version of v4l2d with its commands: today's, or a release that is installed from git."""

import fcntl
import json
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.bus import has_owner, running
from tests.support.commands import BIN, CHECKOUT, ctl, install_in_new_environment, run
from tests.support.waiting import until

RELEASES = ["695b3ff", "54cdcc4"]  # Add each new release at the end.


class Installation:
    def __init__(self, programs=BIN, commit=None):
        self.programs, self.commit = programs, commit

    @classmethod
    def from_git(cls, commit):
        """A release never changes, so it is installed once, under build/, for all workers and later runs."""
        directory = CHECKOUT / "build/releases" / commit
        directory.mkdir(parents=True, exist_ok=True)
        origin, stamp = f"{directory} {sys.executable} {sys.version}", directory / "installed"
        with directory.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not stamp.exists() or stamp.read_text() != origin:
                archive = directory.with_suffix(".tar")
                run("git", "-C", CHECKOUT, "archive", "--output", archive, "--prefix", "v4l2d/", commit)
                install_in_new_environment(directory, archive, *["numpy"] * (commit != RELEASES[0]))  # For OpenCV.
                stamp.write_text(origin)
        return cls(directory / "bin", commit)

    def includes(self, commit):
        """Whether this version is that release or a later one."""
        return self.commit is None or RELEASES.index(self.commit) >= RELEASES.index(commit)

    @contextmanager
    def serving(self, state, *profile):
        options = ("--session", "--demo", *profile, "--state-dir", state, "--runtime-dir", "run")
        with running(self.programs / "v4l2d", *options):
            until(lambda: has_owner("org.v4l2d"))
            yield
        until(lambda: not has_owner("org.v4l2d"))

    def start_bridge(self, sandbox):
        if self.commit is None:
            sandbox.start_bridge()
        else:
            sandbox.start_bridge("-I", "-m", "v4l2d.bridges.files", python=self.programs / "python")

    def run(self, program, *words, **options):
        if (self.commit, program) == (None, "v4l2dctl"):
            return ctl(*words, **options)
        return run(self.programs / program, *words, **options)

    def ctl_json(self, *words):
        return json.loads(self.run("v4l2dctl", *words, "--json").stdout)

    def python(self, script):
        """Runs a script of this directory, isolated so that it imports this version and not the checkout."""
        return json.loads(self.run("python", "-I", Path(__file__).with_name(script)).stdout)
