"""Chooses alpha by cross-validation."""
