"""The socket protocol: `listener` and `inbox` for a server, and `client` for a producer."""
