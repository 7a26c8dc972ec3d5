"""One module for each interface in `dbus/`."""
