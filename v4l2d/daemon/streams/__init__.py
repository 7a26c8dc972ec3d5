"""Streams: negotiation, the capture loop, fan-out, transports and conversion."""
