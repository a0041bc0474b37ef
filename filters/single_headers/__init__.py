"""Headers that a call may not repeat."""
