import os
import pty
import subprocess
from contextlib import suppress


def on_terminal(*command, **environment):
    """Returns the exit code, and all that the command wrote to its terminal."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "NO_COLOR": ""} | environment
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        written = b""
        with suppress(OSError):
            while data := os.read(ours, 4096):
                written += data
    os.close(ours)
    return process.returncode, written.decode()
