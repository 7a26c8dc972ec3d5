"""`make bench`: v4l2d beside its peers, in one boot of the lab. docs/performance.md has the method."""
