"""The solver's own process, which keeps numba and runaway solves out of the daemon.

`handle` is the daemon's end and `main` the child's. The other modules are work to send there.
"""
