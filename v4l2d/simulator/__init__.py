"""A simulated driver. It answers the kernel's ioctls on the kernel's structs, so all real code runs on it."""
