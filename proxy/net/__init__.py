"""Sockets, TLS, batched writes and the clock."""
