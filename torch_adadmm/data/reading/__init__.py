"""Reads a source: each worker its part, and the master the schema of them all."""
