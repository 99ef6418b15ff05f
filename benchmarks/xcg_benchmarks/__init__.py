"""The `xcg` command: solving, benchmarking and comparing. Only the command is public."""
