# Sparse Gaussian process classification with a Gaussian q (Jankowiak and Phan, 2022, A.7.4).
# covtype_sparse_gp_sl_dais.yaml goes on from this run.
# It ends as not trusted: as in the paper, it stops with the kernel still moving and leaves q uncorrected (k-hat 3.3).
model:
  model: {class_path: SparseGPClassification, init_args: {inducing_points: 128}}
  objective: {class_path: ELBO, init_args: {batch_size: 128, draws: 1}}
  learning_rate: 0.01
  patience: 2000
  stop: false
  warm_start: false  # it would fit q closely to a kernel that is about to change
  correction: none
data: {path: covtype.csv.gz, target: lodgepole_pine, train_rows: 50000}
trainer: {max_steps: 20000}
