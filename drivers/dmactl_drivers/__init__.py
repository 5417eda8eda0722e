"""Links, boards and analysers. Knows codes and volts, and nothing of beamforming."""

import logging

# Every failure is also raised or reported, so a program that keeps no log need not see it twice.
logging.getLogger(__name__).addHandler(logging.NullHandler())
