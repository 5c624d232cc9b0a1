"""Matrices, metrics, factors and compiled kernels. They know no loss, penalty or worker."""
