"""A running proxy: its start, signals, workers and exit."""
