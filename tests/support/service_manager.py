"""Plays systemctl for tests/support/system.py. A service is a process that has the environment of its drop-ins."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path


def control(verb, unit, scope):
    record = Path("/run/units", unit)
    was_running = record.exists()
    if verb == "show":
        print(record.read_text() if was_running else 0)
    if was_running and verb in ("stop", "disable", "restart", "try-restart"):
        os.kill(int(record.read_text()), signal.SIGKILL)
        record.unlink()
    if not record.exists() and (verb in ("start", "restart") or (verb == "try-restart" and was_running)):
        directories = (Path(top, "systemd", scope, f"{unit}.d") for top in ("/usr/lib", "/usr/local/lib", "/etc"))
        text = "".join(file.read_text() for directory in directories for file in directory.glob("*.conf"))
        environment = dict(re.findall(r"^Environment=(\w+)=(.*)", text, re.MULTILINE))
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        record.write_text(str(subprocess.Popen(["/bin/sleep", "600"], env=environment, **quiet).pid))


if __name__ == "__main__":
    verb, *units = (word for word in sys.argv[1:] if not word.startswith("-"))
    for unit in units:
        control(verb, unit, "user" if "--user" in sys.argv else "system")
