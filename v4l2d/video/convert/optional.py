"""libjpeg-turbo, where it can be had. Its binding has no wheel for some machines, and needs NumPy."""

import importlib
import logging
import os
import platform
from functools import cache

log = logging.getLogger(__name__)
_SSE42 = 0x200


@cache
def load_turbo() -> bool:
    """Whether the module `turbo` can be imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Or NumPy starts a thread for each CPU, for good.
    try:
        _check_cpu()
        importlib.import_module("v4l2d.video.convert.turbo")
    except (ImportError, RuntimeError) as error:  # NumPy raises the second for a CPU that lacks a feature.
        log.info("FFmpeg does all work on JPEG, since simplejpeg does not load: %s", " ".join(str(error).split()))
        return False
    return True


def _check_cpu() -> None:
    """On a CPU below x86-64-v2, such as QEMU's default, importing a newer NumPy ends the process with SIGILL."""
    from . import libav

    if platform.machine() == "x86_64" and not libav.get_cpu_flags() & _SSE42:
        from importlib.metadata import version

        if [int(number) for number in version("numpy").split(".")[:2]] >= [2, 3]:
            raise ImportError("this CPU has no SSE4.2, and needs a NumPy before 2.3")
