"""Running streams: the capture session, routing, conversion, snapshots and quotas."""
