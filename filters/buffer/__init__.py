"""Holds a request until it is whole."""
