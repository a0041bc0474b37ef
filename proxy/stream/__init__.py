"""The interface that each protocol implements: what a call sees of a stream, and a socket of an engine."""
