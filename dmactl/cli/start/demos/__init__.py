"""The demonstrations of `dmactl demo`. Each drives a real daemon through its socket."""
