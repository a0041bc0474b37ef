"""The locust load test and the benchmarks."""
