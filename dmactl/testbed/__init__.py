"""What a configuration builds: the table in force, the boards, the analyser, and their emulators.

The daemon, the command line and the studies all start from here. Nothing here knows of sockets,
leases or the history.
"""
