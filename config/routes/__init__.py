"""Virtual hosts and routes."""
