"""Schema inference: what a file's cells say of its layout and of its columns."""
