# Warm-started L-BFGS, which stops at solver.tol or after solver.max_steps.
name: lbfgs
