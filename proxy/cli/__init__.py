"""The `matchgate` command: one module per subcommand."""
