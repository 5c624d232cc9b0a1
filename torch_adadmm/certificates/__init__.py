"""How good a point is: the best point, the best lower bound, and the proofs that tighten it. For any method."""
