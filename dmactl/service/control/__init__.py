"""Who may change the antenna and when, and the one path that every change takes.

A `Call` waits in `Turns`, is checked against the `Leases`, and ends in `Controller.commit`.
"""
