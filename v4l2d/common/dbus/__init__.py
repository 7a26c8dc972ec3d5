"""D-Bus messages and the socket that carries them, for the daemon and for clients.

dbus-next does the marshalling. Its bus classes are not used: they leak descriptors, die of a full
socket, parse whatever they are sent in full, and need an event loop that most clients do not have.
"""

import typing

# dbus-next imports this name, which Python 3.15 removes.
vars(typing).setdefault("no_type_check_decorator", lambda decorator: decorator)
