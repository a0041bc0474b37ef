"""One call, from its first header to its log line, the same for every protocol."""
