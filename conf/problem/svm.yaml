# max(0, 1 − y·t)², with t = x·w + b and y = ±1. problem.loss=hinge leaves out the square.
loss: squared_hinge
l1_ratio: 0.0
