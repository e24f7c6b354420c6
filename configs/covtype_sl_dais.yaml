# Logistic regression on 50,000 rows of Covertype, by minibatches (Jankowiak and Phan, 2022, section 7.3).
model:
  model: LogisticRegression
  family: FullRankGaussian
  objective:
    class_path: SLDAIS
    init_args:
      steps: 8
      surrogate_rows: 256
      batch_size: 256
      surrogate: coreset  # what is not Gaussian here comes from a few rows of rare soil types
  learning_rate: 0.003
  patience: 500
  stop: false  # the rare soil types' near half-normal marginals are left to the correction, by HMC on all rows
data:
  path: covtype.csv.gz
  target: lodgepole_pine
  train_rows: 50000
trainer:
  max_steps: 1000
