"""The processes that make one call together."""
