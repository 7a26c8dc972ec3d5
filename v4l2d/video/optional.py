"""libjpeg-turbo, where it can be had. Its binding has no wheel for some machines, and needs NumPy."""

import importlib
import logging
import os
from functools import cache

log = logging.getLogger(__name__)


@cache
def load_turbo() -> bool:
    """Whether the module `turbo` can be imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Or NumPy starts a thread for each CPU, for good.
    try:
        importlib.import_module("v4l2d.video.turbo")
    except (ImportError, RuntimeError) as error:  # NumPy raises the second on a CPU that is too old for it.
        log.info("FFmpeg does all work on JPEG, since simplejpeg does not load: %s", " ".join(str(error).split()))
        return False
    return True
