"""Clusters and their endpoints, as plain settings."""
