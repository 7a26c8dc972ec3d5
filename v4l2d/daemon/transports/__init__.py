"""The daemon's end of each way that frames reach a client."""
