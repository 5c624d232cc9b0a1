# Half the Poisson deviance of counts y with mean exp(t), where t = x·w + b
loss: poisson
l1_ratio: 1.0
