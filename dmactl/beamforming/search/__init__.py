"""Choosing states one element at a time: the schedules and restarts around the compiled sweeps.

`strips` is for independent feeds, `coupled` for a table with the whole aperture's model, and `base`
is what they share. `constraints` reruns them with prices, to suit amplifiers and uncertain users.
"""
