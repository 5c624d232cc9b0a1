"""A worker's term fᵢ. All of it runs on the worker's device."""
