"""Tracing settings. A mistake in one is a warning, and the rest still applies: no call depends on it."""
