"""What leaves the proxy about its calls: logs and metrics."""
