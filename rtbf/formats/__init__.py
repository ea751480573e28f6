"""Bytes to blocks and back, with no sockets."""
