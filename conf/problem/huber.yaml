# ½(y − t)² up to |y − t| = problem.huber_delta, and linear beyond
loss: huber
l1_ratio: 1.0
