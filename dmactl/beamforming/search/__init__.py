"""Choosing states one element at a time: the schedules and restarts around the compiled sweeps."""
