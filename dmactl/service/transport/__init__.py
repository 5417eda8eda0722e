"""Bytes in and out: the ZeroMQ sockets, who may connect, JSON-RPC, and numbered events."""
