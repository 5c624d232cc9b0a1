# ½(y − t)², with t = x·w + b
loss: squared
l1_ratio: 1.0
