"""Measurements of this package alone: its transports, its asynchrony, and how its costs grow."""
