"""Running the programs that take frames. Each prints `<` at its first frame, and the times of all at SIGTERM."""

import select
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tests.support.bus import running


@contextmanager
def client(command: Sequence[object]) -> Iterator[subprocess.Popen[bytes]]:
    """Yields once it has its first frame."""
    with running(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, bufsize=0) as program:
        said = b""
        while b"<" not in said:
            more = select.select([program.stdout], [], [], 60)[0] and program.stdout.read(4096)
            assert more, f"{command} gave no frame: {said!r}"
            said += more
        yield program


def frame_times(*programs: subprocess.Popen[bytes]) -> list[list[tuple[int, ...]]]:
    """Ends the programs. For each, when its frames arrived and when they were taken, in ns."""
    for program in programs:
        program.terminate()
    return [[tuple(map(int, line.split())) for line in each.stdout.read().splitlines() if line] for each in programs]
