# A deep Markov model of Bach's chorales, trained by MSC with conditional SMC on minibatches, and scored on the test split.
# TensorBoard shows the held-out log likelihood for each step, the share of a path that a sweep renews ("acceptance"), and
# piano rolls of data, reconstructions and samples. To choose settings, add --data.test_where '{split: valid}'.
# The paths are not trusted: with 16 states a step, conditional SMC does not pin each one down to 3% of its sd.
model:
  model:
    class_path: DeepMarkov
    init_args: {size: 16, outputs: bernoulli, hidden: [128]}
  family: TwistEncoder
  dtype: float32
  objective:
    class_path: MSC
    init_args:
      batch_size: 20
      kernel: {class_path: CSMC, init_args: {particles: 12, chains: 1}}
data:
  path: chorales.csv.gz  # a row for each beat, and a column of 0 and 1 for each note
  where: {split: train}
  test_where: {split: test}
  drop: split
  layout:
    class_path: Sequences
    init_args: {by: chorale, date: beat}
optimizer:
  class_path: AdamW
  init_args: {lr: 0.015, weight_decay: 0.02}
lr_scheduler:
  class_path: CosineAnnealingLR
  init_args: {T_max: 130}  # it steps once an epoch
trainer:
  max_epochs: 130
  check_val_every_n_epoch: 10
