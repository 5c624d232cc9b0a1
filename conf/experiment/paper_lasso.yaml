# @package _global_
# The paper's second example: Σ‖Aᵢw − bᵢ‖² + alpha·‖w‖₁, with 200 Gaussian rows a worker. See docs/paper.md.
experiment: paper_lasso
data:
  features: 100 # the paper also has 1000
problem:
  loss: squared
  alpha: 0.1
  fit_intercept: false
admm:
  rho: 500
  tau: 10
  min_arrivals: 1
  tol: 1.0e-6 # well past an accuracy of 1e-8
workers: ${unless_torchrun:16,auto}
transport: ${unless_torchrun:simulated,processes}
