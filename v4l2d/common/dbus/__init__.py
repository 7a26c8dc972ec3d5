"""D-Bus messages and the socket that carries them, for the daemon and for clients.

dbus-next does the marshalling. docs/architecture.md says why its bus classes are not used.
"""
