# Robust regression with a latent precision for each row, by Semi-DAIS (Jankowiak and Phan, 2022, section 7.6).
# It ends as not trusted: the paper's mean-field q is too narrow for correlated coefficients to be corrected (k-hat 1.3).
model:
  model: {class_path: RobustRegression, init_args: {scale_mixture: true}}
  family: MeanFieldGaussian
  objective: {class_path: SemiDAIS, init_args: {steps: 8, batch_size: 256}}
  patience: 150
  stop: false
  compile: false  # compiling would take longer than these updates, and about 1 GB
data: {path: elevators.csv.gz, target: y, standardise_target: true}
trainer: {max_steps: 1500}
