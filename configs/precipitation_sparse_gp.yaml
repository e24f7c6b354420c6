# Sparse Gaussian process regression with Student-t noise and a Gaussian q (Jankowiak and Phan, 2022, A.7.5).
# precipitation_sparse_gp_sl_dais.yaml goes on from this run.
# It ends as not trusted: as in the paper, it stops with the kernel still moving and leaves q uncorrected (k-hat 0.71).
model:
  model: {class_path: SparseGPRegression, init_args: {inducing_points: 64}}
  objective: {class_path: ELBO, init_args: {batch_size: 128, draws: 4}}
  learning_rate: 0.02
  patience: 1000
  stop: false
  warm_start: false  # it would fit q closely to a kernel that is about to change
  correction: none
data: {path: precipitation.csv, target: precip, features: [longitude, latitude], test_fraction: 0.2}
trainer: {max_steps: 10000}
