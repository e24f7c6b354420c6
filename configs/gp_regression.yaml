# The three hyperparameters of a Gaussian process on Boston housing (Liu et al., 2024, section 3.3.3).
# For their other table: --data.path pendulum.csv --data.target y --data.test_fraction 0.5
model:
  model: GPRegression
data:
  path: boston.csv
  target: medv
  standardise_target: true  # the process has mean zero
  test_fraction: 0.1
