"""Workers that are this process's children."""
