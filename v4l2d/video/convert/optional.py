"""The system's libturbojpeg and libyuv. Each is loaded at its first use, and FFmpeg does the work of a missing one."""

import ctypes
import logging
from collections.abc import Iterable

log = logging.getLogger(__name__)


def load(name: str, symbols: Iterable[str] = ()) -> ctypes.CDLL | None:
    """None if the library is not installed, or too old to have all of `symbols`."""
    causes = []
    for file in (f"{name}.so.0", f"{name}.so"):  # libyuv's own build gives it no version; most distributions add one.
        try:
            library = ctypes.CDLL(file)
            for symbol in symbols:
                getattr(library, symbol)
        except (OSError, AttributeError) as error:
            causes.append(error)
        else:
            return library
    log.info("Some conversions are slower without %s: %s", name, causes[0])
    return None
