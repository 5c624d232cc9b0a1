"""Sparse models on data spread over many processes, by asynchronous distributed ADMM."""
