# Probit regression on your own table: standardised features, an intercept, and the prior N(0, I).
#   python train.py --config configs/probit.yaml --data.path my.csv --data.target outcome
# Every row trains; --data.test_fraction 0.2 holds some out. The objective is MSC, or SLDAIS for a large table.
model:
  model: ProbitRegression
