seed_everything: 0
model:
  model:
    class_path: inclusive_vi.models.ProbabilisticPCA
    init_args:
      size: 1
  family:
    class_path: inclusive_vi.families.GaussianEncoder
    init_args:
      network: null
      hidden:
      - 3
      inputs: null
      covariance: auto
      rank: 8
  objective:
    class_path: inclusive_vi.objectives.MSC
    init_args:
      kernel: null
      control_variate: true
      batch_size: 8
      subset_average: false
      encoder: null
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
  features:
  - dose
  - level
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
  layout: null
  row_shape: null
  test_where: null
  draw: null
  count: null
trainer:
  default_root_dir: per_row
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
