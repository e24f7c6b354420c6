# Gaussian process classification by CHIVI (Dieng et al., 2017, section 3.2).
# The kernel's length_scale and amplitude are chosen from the data unless the model is given them.
model:
  model: GPClassification
  objective: CHIVI
  family: FullRankGaussian  # the paper's is MeanFieldGaussian
data:
  path: sonar.csv
  target: mine
  test_fraction: 0.1
