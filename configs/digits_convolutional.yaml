# A convolutional encoder and decoder on scikit-learn's 8 x 8 digits, trained by ivi.VariationalModule under a
# stock Trainer. The networks are in digit_networks.py; your own go in the working folder. To predict:
#   python train.py predict --config RUN --ckpt_path RUN --data.path new.csv --correct auto
# The encoder alone is too rough to be trusted, so ask for that correction.
model:
  model:
    class_path: DeepLatentGaussian
    init_args:
      size: 4
      outputs: bernoulli
      decoder: {class_path: digit_networks.Decoder, init_args: {size: 4}}
  family:
    class_path: GaussianEncoder
    init_args:
      network: digit_networks.Encoder
  objective: MSC
data:
  path: sklearn:digits
  drop: target
  binarise: 7.5  # grey levels run from 0 to 16
  row_shape: [1, 8, 8]
  test_fraction: 0.2
optimizer:
  class_path: AdamW
  init_args: {lr: 0.005}
lr_scheduler:
  class_path: CosineAnnealingLR
  init_args: {T_max: 60}  # it steps once an epoch
trainer:
  max_epochs: 60
  gradient_clip_val: 10.0
  check_val_every_n_epoch: 5
