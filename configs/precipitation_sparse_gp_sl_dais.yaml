# SL-DAIS on a robust sparse Gaussian process (Jankowiak and Phan, 2022, section 7.4).
# Run precipitation_sparse_gp.yaml first, and give its folder as --model.start_from.
# It ends as not trusted: as in the paper, it stops with the kernel still moving and leaves q uncorrected (k-hat 0.95).
model:
  model: {class_path: SparseGPRegression, init_args: {inducing_points: 64}}
  objective: {class_path: SLDAIS, init_args: {steps: 4, surrogate_rows: 256, batch_size: 128, draws: 4}}
  learning_rate: 0.003
  patience: 1000
  stop: false
  warm_start: false
  correction: none
data: {path: precipitation.csv, target: precip, features: [longitude, latitude], test_fraction: 0.2}
trainer: {max_steps: 5000}
