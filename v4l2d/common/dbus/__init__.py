"""D-Bus messages and the socket that carries them, for the daemon and for clients.

dbus-next marshals the bodies. docs/architecture.md says why its bus classes are not used.
"""
