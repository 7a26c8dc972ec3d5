"""What the other tests rely on."""

import sys

import pytest

from tests.support.commands import BIN, CHECKOUT, ctl, run


def test_programs_under_test_inherit_no_ignored_or_blocked_signal():
    program = """if True:
        import os, signal, subprocess, tests.conftest
        os.kill(os.getpid(), signal.SIGHUP)
        subprocess.run(["grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status"])
    """
    launcher = ("env", "--ignore-signal=HUP,INT,QUIT,TERM,CHLD", "--block-signal=USR1,ALRM")
    masks = run(*launcher, sys.executable, "-c", program, cwd=CHECKOUT).stdout.split()[1::2]
    assert [int(mask, 16) & 0x7FFFFFFF for mask in masks] == [0, 0]  # The C library keeps the next two for itself.


@pytest.mark.parametrize("words", ["list --json", "help capture", "info absent", "capture --frames never"])
def test_a_forked_command_does_what_a_new_interpreter_does(demo, words):
    forked, new = ctl(*words.split(), check=False), run(BIN / "v4l2dctl", *words.split(), check=False)
    assert (forked.returncode, forked.stdout, forked.stderr) == (new.returncode, new.stdout, new.stderr)
