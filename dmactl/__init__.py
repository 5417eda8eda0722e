"""Beamforming and hardware control for dynamic metasurface antennas."""
