"""Users, measurements, beams, solutions and keys, as files on a user's machine.

Each module turns one kind of file into the model's objects and back. Encodings, sheets and MATLAB
files are left to `dmactl_fileio`.
"""
