"""Precoders for a pattern that is already chosen.

`min_power` is exact and quick. Amplifier limits and uncertain users need the cone program, and
`trim` solves the same problem on what the users measured.
"""
