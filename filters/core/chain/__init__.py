"""The filter API, and running filters on a call."""
