"""Setting up a process that serves frames."""

import resource
import sys
from contextlib import suppress


def prepare_for_streams() -> None:
    sys.setswitchinterval(0.001)  # A busy thread must not keep a capture thread waiting.
    _, most_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):  # Each frame buffer is a descriptor.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_descriptors, most_descriptors))
