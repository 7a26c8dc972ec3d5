"""From requests to a camera mode and a format for each stream. Pure: no I/O and no clock."""
