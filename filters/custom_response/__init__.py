"""Replaces responses that a matcher picks."""
