"""Runs of the real command under random faults, each checked against an independent optimum."""
