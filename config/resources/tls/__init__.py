"""TLS settings, secrets and certificate checks."""
