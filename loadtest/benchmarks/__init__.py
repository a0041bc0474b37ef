"""Benchmarks. Each module runs as `python -m loadtest.benchmarks.NAME`."""
