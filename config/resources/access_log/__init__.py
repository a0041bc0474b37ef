"""Access logs: which calls are logged, where to, and in what form."""
