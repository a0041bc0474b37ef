"""A call, its headers and its status, and the small tools that any layer may use."""
