"""Commands for a shared daemon: leases, jobs, keys, backups and systemd."""
