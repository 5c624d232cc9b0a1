"""The master's term h, one kind a file."""
