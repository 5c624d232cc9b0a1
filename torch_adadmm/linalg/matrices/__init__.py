"""A worker's block of the data, dense or sparse, on any device."""
