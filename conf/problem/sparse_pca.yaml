# −(x·w)² on centred columns, subject to ‖w‖₂ ≤ 1. The data needs no target.
loss: variance
l1_ratio: 1.0
