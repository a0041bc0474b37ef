"""The short file: a policy in a few lines, which expands to a bootstrap."""
