"""Policy, with no sockets of its own: the filter API and chain, the matcher, CEL and each filter."""
