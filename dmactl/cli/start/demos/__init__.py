"""The stories that `dmactl demo` tells, each through the socket of a real daemon."""
