"""Child processes, which keep numba, fits and runaway work out of the daemon.

`handle` is the daemon's end of one, and `main` the child's. The other modules are the work that is
sent there, each to a process of its own, so that a fit never delays a solve.
"""
