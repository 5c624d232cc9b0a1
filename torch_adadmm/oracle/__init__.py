"""Σfᵢ as the master sees it, and the requests through which the workers evaluate it."""
