"""The live page: a web server that is one ordinary client of the daemon, however many watch."""
