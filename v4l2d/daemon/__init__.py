"""The service. Imports point from `bus` to `streams` to `devices`."""
