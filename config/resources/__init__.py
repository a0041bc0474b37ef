"""A reader for each kind of resource."""
