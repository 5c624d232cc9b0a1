"""Launches workers, drives the master and reports what came of it."""
