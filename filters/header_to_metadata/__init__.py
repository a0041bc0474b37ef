"""Turns headers and cookies into dynamic metadata."""
