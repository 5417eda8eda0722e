"""The solver's own process, which keeps numba and runaway solves out of the daemon.

`handle` is the daemon's end and `main` the child's. `tasks` is the work to send there.
"""
