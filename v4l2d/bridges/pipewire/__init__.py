"""The user service that offers each shared camera as a PipeWire node. docs/pipewire.md is its manual."""
