"""Where frames come from. `source` has the interface, and each kind of source is a package here."""
