"""The `unbraid` command: argument handling only."""
