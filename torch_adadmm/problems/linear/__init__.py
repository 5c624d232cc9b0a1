"""The master's side of a linear model."""
