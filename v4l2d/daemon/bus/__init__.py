"""The D-Bus face: objects, argument checks and access rules. It holds no camera logic."""
