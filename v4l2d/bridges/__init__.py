"""Ways for unchanged programs to share a camera. They are clients of the daemon, in processes of their own."""
