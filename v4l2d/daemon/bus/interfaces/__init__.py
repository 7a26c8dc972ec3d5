"""The interfaces that `dbus/` defines, grouped by subject."""
