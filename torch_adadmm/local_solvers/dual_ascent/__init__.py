"""Dual coordinate ascent. It needs a metric of its own, so `solver.name` does not offer it."""
