"""The simulated studies of `drsls reproduce`."""
