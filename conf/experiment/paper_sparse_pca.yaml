# @package _global_
# The paper's first example: −Σ‖Bᵢw‖² + alpha·‖w‖₁ on the unit ball, with 1,000 sparse rows a worker. See docs/paper.md.
experiment: paper_sparse_pca
data:
  features: 500
problem:
  loss: variance
  alpha: 0.1
  fit_intercept: false
  beta: 3.0
admm:
  rho: auto # problem.beta·L, with nothing else tuned
  tau: 10
  min_arrivals: 1
  tol: 1.0e-8 # well past an accuracy of 1e-8
workers: ${unless_torchrun:32,auto}
transport: ${unless_torchrun:simulated,processes}
