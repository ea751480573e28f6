"""The signal path: arrays in, arrays out, with no socket, clock or file."""
