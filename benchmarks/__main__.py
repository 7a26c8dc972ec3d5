import argparse
import time

from tests.support.commands import run

from . import command, frames, growth, mode_change

PARTS = {
    "raw": frames.run_raw,
    "mjpeg": frames.run_mjpeg,
    "cold-start": frames.run_cold_start,
    "mode-change": mode_change.run,
    "growth": growth.run,
    "command": command.run,
}

parser = argparse.ArgumentParser(prog="make bench ARGS=")
parser.add_argument("--only", action="append", choices=PARTS)
parser.add_argument("--rounds", type=int, default=3)
options = parser.parse_args()
run("systemctl", "stop", "v4l2d")
for name in options.only or PARTS:
    began = time.monotonic()
    PARTS[name](options.rounds)
    print(f"\n`--only {name}` took {(time.monotonic() - began) / 60:.1f} minutes.")
