"""The master's subproblem: argmin h(z) + ½zᵀQz − c·z."""
