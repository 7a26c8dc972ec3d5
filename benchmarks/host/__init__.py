"""The benchmark on the real CPU: the real daemon on a private bus, with a simulated camera."""
