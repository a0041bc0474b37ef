"""Filters that a matcher chooses or skips."""
