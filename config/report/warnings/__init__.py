"""Policy that loads, but cannot do what it seems to say. Only `check` looks for it."""
