seed_everything: 0
model:
  model:
    class_path: inclusive_vi.models.DeepMarkov
    init_args:
      size: 1
      outputs: gaussian
      hidden:
      - 3
  family:
    class_path: inclusive_vi.families.TwistEncoder
    init_args:
      network: null
      hidden: null
  objective: null
  learning_rate: null
  optimizer: null
  warm_start: true
  decay: true
  average: true
  stop: false
  patience: null
  tolerance: 0.02
  correction: auto
  compile: auto
  dtype: null
  start_from: null
  max_correction_seconds: null
  max_seconds: null
data:
  path: rows.csv
  target: null
  features: level
  drop: null
  categorical: null
  groups: null
  id: null
  positive: null
  where: null
  test_fraction: 0.0
  test_path: null
  train_rows: null
  split_seed: 0
  missing: refuse
  missing_values: null
  standardise: true
  standardise_target: false
  binarise: null
  divide_by: null
  keep_constant: false
  encoding: null
  delimiter: null
  decimal: null
  header: null
  sheet: null
  layout:
    class_path: inclusive_vi.data.Sequences
    init_args:
      by: site
      date: null
      inputs: null
      day_first: null
      target: null
      features: null
      drop: null
  row_shape: null
  test_where: null
  draw: null
  count: null
trainer:
  default_root_dir: sequential-encoder
  max_steps: 12
  max_epochs: null
  max_time: null
  accelerator: cpu
  devices: null
  num_nodes: null
  strategy: auto
  log_every_n_steps: null
  val_check_interval: null
  checkpoint_every_n_steps: null
  enable_checkpointing: true
  enable_progress_bar: true
  logger: false
  callbacks: null
