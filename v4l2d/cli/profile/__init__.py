"""Describing a present camera as a profile, which the simulator can play. docs/profiles.md has the format."""
