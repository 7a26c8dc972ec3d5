"""Camera files: a `/dev/videoN` on FUSE for each shared camera. docs/architecture.md has the design."""
