"""Makes the folds of a cross-validation."""
