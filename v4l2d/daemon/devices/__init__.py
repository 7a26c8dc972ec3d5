"""The devices that are present: hotplug, probing, grouping, identity and remembered settings."""
