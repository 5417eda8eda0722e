"""The daemon as a process on a host: its logs, systemd, and starting it as a child."""
