"""The parts of dbus-next that v4l2d uses, loaded as a private package.

`import dbus_next` runs its `__init__`, which loads asyncio and GLib into the program and fails on Python 3.15.
The modules below need none of that.
"""

import importlib
import importlib.machinery
import importlib.util
import sys
from typing import TYPE_CHECKING

__all__ = ["InvalidAddressError", "Marshaller", "SignatureTree", "Unmarshaller", "parse_address"]

if TYPE_CHECKING:
    from dbus_next._private.address import parse_address
    from dbus_next._private.marshaller import Marshaller
    from dbus_next._private.unmarshaller import Unmarshaller
    from dbus_next.errors import InvalidAddressError
    from dbus_next.signature import SignatureTree
else:
    _PACKAGE = f"{__name__}_dbus_next"
    if (_installed := importlib.util.find_spec("dbus_next")) is None:
        raise ModuleNotFoundError("v4l2d needs the package dbus-next", name="dbus_next")
    _spec = importlib.machinery.ModuleSpec(_PACKAGE, None, is_package=True)
    _spec.submodule_search_locations = _installed.submodule_search_locations
    sys.modules[_PACKAGE] = importlib.util.module_from_spec(_spec)

    # Its modules import each other in a cycle, which resolves only if `errors` comes first.
    InvalidAddressError = importlib.import_module(".errors", _PACKAGE).InvalidAddressError
    SignatureTree = importlib.import_module(".signature", _PACKAGE).SignatureTree
    Marshaller = importlib.import_module("._private.marshaller", _PACKAGE).Marshaller
    Unmarshaller = importlib.import_module("._private.unmarshaller", _PACKAGE).Unmarshaller
    parse_address = importlib.import_module("._private.address", _PACKAGE).parse_address
