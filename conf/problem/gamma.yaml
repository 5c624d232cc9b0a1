# Half the gamma deviance of y > 0 with mean exp(t), where t = x·w + b
loss: gamma
l1_ratio: 1.0
