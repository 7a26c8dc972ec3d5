import argparse

from . import command, frames, growth, scale
from .servers import load_camera

PARTS = {"frames": frames, "growth": growth, "scale": scale, "command": command}

parser = argparse.ArgumentParser(prog="make bench ARGS=")
parser.add_argument("--only", action="append", choices=PARTS)
parser.add_argument("--rounds", type=int, default=4)
options = parser.parse_args()
load_camera()
for name in options.only or PARTS:
    PARTS[name].run(options.rounds)
