"""Gives calls fixed dynamic metadata."""
