"""Symmetric operators that stand for a Hessian: ADMM's metric Pᵢ, and Newton's model of Σfᵢ."""
