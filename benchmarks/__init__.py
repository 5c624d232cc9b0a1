"""Measurements of speed and scale. Not part of the installed package."""
