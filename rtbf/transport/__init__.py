"""ZeroMQ sockets, as sources, sinks and the daemon all use them."""
