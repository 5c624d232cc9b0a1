"""Proximal Newton for a user's own functions, of which only gradients, Hessian products and a prox are known."""
