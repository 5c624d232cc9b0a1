# The logistic loss of a proportion y. data.weight gives each row's number of trials.
loss: binomial
l1_ratio: 1.0
