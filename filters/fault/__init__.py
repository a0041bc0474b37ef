"""Delays, aborts and slow responses, made on purpose."""
