# Which measurements of a cell nucleus tell a malignant tumour from a benign one? A probit regression on
# scikit-learn's breast cancer data, by Markovian score climbing. A fifth of the rows are held out.
model:
  model: ProbitRegression
  objective: MSC
  family: FullRankGaussian
data:
  path: sklearn:breast_cancer
  test_fraction: 0.2
  positive: malignant
