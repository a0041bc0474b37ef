"""Sockets and processes: HTTP/2 engines, listeners, calls, upstream pools, admin, the command line."""
