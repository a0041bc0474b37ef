"""Policy that loads, but cannot do what it seems to say."""
