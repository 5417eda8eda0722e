"""What the daemon keeps in its state folder: history, tables, beams and raw readings.

Everything here blocks on the disk, so the daemon's loop calls it through a thread.
"""
