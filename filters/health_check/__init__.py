"""The health check filter."""
