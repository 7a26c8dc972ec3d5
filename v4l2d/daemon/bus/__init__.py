"""The D-Bus API: objects, argument checks and access rules. It holds no camera logic."""
