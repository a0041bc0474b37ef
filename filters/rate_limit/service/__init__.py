"""The global rate limit: a rate limit service decides on each call."""
