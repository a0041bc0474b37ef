"""Trying a config before it ships: `matchgate test` and `matchgate replay`."""
