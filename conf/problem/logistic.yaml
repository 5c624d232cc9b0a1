# log(1 + exp(−y·t)), with t = x·w + b and y = ±1
loss: logistic
l1_ratio: 1.0
