# docs/keys.md explains every key. `adadmm --cfg job` prints them all.
defaults:
  - schema # the keys and their types, from torch_adadmm/run/settings.py
  - problem: lasso
  - solver: auto
  - _self_
  - experiment: null # last, as an experiment brings its own defaults

preset: null # auto picks the problem and the alpha, standardises, fills empty cells and leaves out identifiers

data:
  path: null # null is a data set that comes with scikit-learn
  target: null # null is the last column; a list fits several targets at once
  target_path: null # the targets' own file, if they are not in data.path
  drop: []
  weight: null # a column of row weights
  offset: null # a column that is added to the linear predictor
  exposure: null # a column whose logarithm is
  group: null # for problem.alpha=cv: rows with the same value in this column stay in one fold
  fold: null # or: each value of this column is one fold
  test_path: null # held-out rows, scored during and after the run
  test_target_path: null
  validation_path: null # for problem.alpha=cv: these rows choose alpha, in place of folds
  validation_target_path: null
  missing: refuse # or drop, mean or zero
  missing_target: auto # drop leaves out the rows without a target, whatever `missing` is
  categorical: [] # columns to one-hot encode even if they hold numbers
  delimiter: null # here and below, null is found from the file
  decimal: null
  date_order: null # dmy or mdy, for dates such as 01/02/2024
  header: null
  encoding: null
  zero_based: null
  sheet: null # of a workbook: a name, or a position from 0
  replicas: 1 # with 2, a second worker holds each shard, and steps in when the first is late or lost

method: auto # admm or newton. auto is newton, unless a key or the problem asks for ADMM.

admm:
  rho: auto # a number runs the paper's algorithm, with nothing added
  gamma: 0.0
  tau: auto # 1 is synchronous
  min_arrivals: auto
  metric: auto
  scheme: worker_dual # master_dual is the paper's Algorithm 4
  tol: 1.0e-4
  max_iter: 100000
  time_limit: null

workers: auto
transport: processes
rank0_works: false # under torchrun, true gives rank 0 rows too
backend: gloo
device: auto
dtype: float64

output_dir: null # null is a new folder under outputs/
overwrite: false
resume: auto # continues an unfinished run in output_dir; true insists on one, false starts afresh
checkpoint:
  seconds: 60
