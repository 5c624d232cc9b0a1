"""A worker's side of a linear model."""
