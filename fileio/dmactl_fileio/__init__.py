"""What every reader and writer of users' files shares, whatever the file is about.

Decoding text, sheets, MATLAB files, a format's version and writing whole or not at all are each
done here, once. It knows nothing of antennas, and imports no other package of the project.
"""
