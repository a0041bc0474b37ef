"""Two HTTP/2 engines behind one interface that does no I/O."""
