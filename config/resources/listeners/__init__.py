"""Listeners, their filter chains and the HTTP connection manager."""
