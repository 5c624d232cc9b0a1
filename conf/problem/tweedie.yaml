# Half the Tweedie deviance of y with mean exp(t), and a variance that grows like the mean to problem.power
loss: tweedie
l1_ratio: 1.0
