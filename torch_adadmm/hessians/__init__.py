"""Quadratic models of Σfᵢ, and the policy that picks one by its cost."""
