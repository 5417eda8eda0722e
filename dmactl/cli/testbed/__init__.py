"""Commands for the bench: emulating, tracing wires and calibrating."""
