"""Local solves: argmin fᵢ(x) + λ·x + ½‖x − anchor‖² in the norm of a metric P."""
