# ½(y − t)², with a penalty that keeps or drops each of problem.groups whole
loss: squared
penalty: group_lasso
l1_ratio: 1.0
