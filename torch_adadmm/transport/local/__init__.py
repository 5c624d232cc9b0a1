"""Workers within the caller's process."""
