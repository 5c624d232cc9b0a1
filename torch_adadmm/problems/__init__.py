"""The kinds of problem: for each, how the workers build their fᵢ and how the master sets up h."""
