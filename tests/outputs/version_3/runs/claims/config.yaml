data:
  path: table.csv
  target: claims
  drop:
  - label
  weight: null
  offset: null
  exposure: years
  group: null
  fold: null
  missing: refuse
  missing_target: auto
  categorical: []
  delimiter: null
  decimal: null
  date_order: null
  header: null
  encoding: null
  zero_based: null
  sheet: null
  test_path: null
  features: null
  replicas: 1
experiment: null
preset: null
workers: 2
output_dir: null
overwrite: false
checkpoint:
  seconds: 60.0
resume: auto
problem:
  loss: poisson
  alpha: 0.01
  l1_ratio: 1.0
  fit_intercept: true
  standardize: false
  split: rows
  penalty: elastic_net
  penalty_factors: []
  groups: []
  lower: []
  upper: []
  nonnegative: false
  class_weight: []
  folds: 5
  cv_rule: best
  path_length: 50
  path_ratio: 0.001
  path_extend: false
  huber_delta: 1.0
  power: 1.5
  quantile: 0.5
  concavity: null
  slope_weights: []
  fusion: 1.0
  components: 1
  beta: 3.0
admm:
  rho: auto
  gamma: 0.0
  tau: auto
  min_arrivals: auto
  metric: auto
  tol: 0.0001
  max_iter: 100000
  time_limit: null
  scheme: worker_dual
solver:
  name: auto
  tol: 0.15
  max_steps: 50
delay:
  seconds:
  - 0.0
  pause_probability: 0.0
  pause_seconds: 0.0
  arrival_probabilities: []
transport: simulated
backend: gloo
device: auto
dtype: float64
worker_timeout: 300.0
seed: 0
rank0_works: false
