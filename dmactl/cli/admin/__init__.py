"""Commands for a shared daemon: leases, jobs, keys and systemd."""
