"""The backend side: clusters, balancing, pools and calls to backends."""
