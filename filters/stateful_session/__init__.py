"""Keeps a client on one host."""
