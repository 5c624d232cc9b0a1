"""The iteration when a local solve is a single step: xᵢ is the consensus and λᵢ = −∇fᵢ there.

The master's update is then a proximal Newton step. All workers are at one point, so a line search can guard it, secant
pairs can correct the metric, and each round is a certificate.
"""
