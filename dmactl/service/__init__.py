"""The daemon: its sockets, commands, controller, solver process and store."""
