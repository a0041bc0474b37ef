"""The header mutation filter."""
