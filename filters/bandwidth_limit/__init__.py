"""Limits the bytes per second of all a route's calls."""
