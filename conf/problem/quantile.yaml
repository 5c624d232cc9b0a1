# The pinball loss, with which t = x·w + b predicts the problem.quantile of y
loss: quantile
l1_ratio: 1.0
