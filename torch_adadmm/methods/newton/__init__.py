"""The proximal Newton method. All workers evaluate their fᵢ at one point, and the master steps on a model of their sum.

`newton.py` is the method. `partial/` lets it step without late workers, `concave/` wraps it for MCP and SCAD,
`batch.py` solves a small path at once, and `black_box/` is its form for a user's own functions.
"""
