"""What the other tests rely on."""

import sys

from tests.support.commands import CHECKOUT, run


def test_programs_under_test_inherit_no_ignored_or_blocked_signal():
    program = """if True:
        import os, signal, subprocess, tests.conftest
        os.kill(os.getpid(), signal.SIGHUP)
        subprocess.run(["grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status"])
    """
    launcher = ("env", "--ignore-signal=HUP,INT,QUIT,TERM,CHLD", "--block-signal=USR1,ALRM")
    masks = run(*launcher, sys.executable, "-c", program, cwd=CHECKOUT).stdout.split()[1::2]
    assert [int(mask, 16) & 0x7FFFFFFF for mask in masks] == [0, 0]  # The C library keeps the next two for itself.
