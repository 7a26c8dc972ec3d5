"""The devices that are present: hotplug, grouping, identity, names and who uses them."""
