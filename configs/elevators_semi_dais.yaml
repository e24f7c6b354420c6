# Robust regression with a latent precision for each row, by Semi-DAIS (Jankowiak and Phan, 2022, section 7.6).
model:
  model: {class_path: RobustRegression, init_args: {scale_mixture: true}}
  family: MeanFieldGaussian
  objective: {class_path: SemiDAIS, init_args: {steps: 8, batch_size: 503, draws: 2}}  # a divisor of the rows: one update to compile
  patience: 600
  stop: false
data: {path: elevators.csv.gz, target: y, standardise_target: true}
trainer: {max_steps: 6000}
