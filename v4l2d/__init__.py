"""The camera service for Linux. This package is also its Python client: see docs/python.md.

PYTEST_DONT_REWRITE: pytest would recompile a package that has a plugin, and warn if it is imported already.
"""

import importlib.util
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import aio as aio
    from . import errors as errors
    from .client import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """The client loads on first use, so that the daemon does not carry it."""
        if name in ("aio", "errors"):
            return importlib.import_module(f".{name}", __name__)
        # `from . import module` asks here first, and must not load the client.
        if name == "__all__" or not (name.startswith("_") or importlib.util.find_spec(f".{name}", __name__)):
            client = importlib.import_module(".client", __name__)
            if name == "__all__" or name in client.__all__:
                return getattr(client, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return ["__version__", "aio", "errors", *__getattr__("__all__")]
