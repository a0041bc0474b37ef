"""Admission and route tables, as a call meets them."""
