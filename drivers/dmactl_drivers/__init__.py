"""Links, boards and analysers. Knows codes and volts, and nothing of beamforming."""
