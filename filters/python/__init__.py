"""Filters that users write in Python: a file of optional hooks, registered under a name."""
