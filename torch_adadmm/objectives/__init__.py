"""A worker's term fᵢ, and the matrices beneath it. All of it runs on the worker's device."""
