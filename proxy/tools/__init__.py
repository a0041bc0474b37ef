"""What the commands that do not serve are made of."""
