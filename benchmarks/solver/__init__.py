"""`make bench`: time and power of the solvers, side by side on the same scenes."""
