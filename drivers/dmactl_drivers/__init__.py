"""Drivers for the bench: links to devices, bias boards, and network analysers.

It owns the wiring, the bias limits, and keeping boards connected. It deals in codes and volts,
knows nothing of beamforming, and never imports `dmactl`.
"""

import logging

# Every failure is also raised or reported, so a program that keeps no log need not see it twice.
logging.getLogger(__name__).addHandler(logging.NullHandler())
