"""HTTP/1.1 (RFC 9112) on either side: bytes in, events out, no I/O."""
