"""What the daemon and its clients share: bus names, the stream protocol, text and the D-Bus transport."""
