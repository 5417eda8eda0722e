"""Runs the command line as `python -m dmactl`."""

from dmactl.cli import main

main()
