"""Reading config: errors that name their place, field tables and common messages."""
