"""Devices: hotplug, probing, grouping, identity and remembered settings."""
