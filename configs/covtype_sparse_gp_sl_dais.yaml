# SL-DAIS on a sparse Gaussian process classifier (Jankowiak and Phan, 2022, section 7.5).
# Run covtype_sparse_gp.yaml first, and give its folder as --model.start_from.
# It ends as not trusted: as in the paper, it stops with the kernel still moving and leaves q uncorrected (k-hat 2.5).
model:
  model: {class_path: SparseGPClassification, init_args: {inducing_points: 128}}
  objective: {class_path: SLDAIS, init_args: {steps: 4, surrogate_rows: 512, batch_size: 128, draws: 1}}
  learning_rate: 0.001
  patience: 1000
  stop: false
  warm_start: false
  correction: none
data: {path: covtype.csv.gz, target: lodgepole_pine, train_rows: 50000}
trainer: {max_steps: 5000}
