# Train an encoder once on scikit-learn's 8 x 8 digits, then infer the latents of new rows at once:
#   python train.py predict --ckpt_path RUN --data.path new.csv --output latents.csv --correct auto
# The encoder alone is too rough to be trusted. predict corrects each row, and flags those that it cannot mend.
# TensorBoard shows the held-out log likelihood, reconstructions and samples.
model:
  model:
    class_path: DeepLatentGaussian
    init_args: {size: 4, outputs: bernoulli, hidden: [32]}  # small, since 1,797 rows are soon overfitted
  family: GaussianEncoder
  objective: MSC
  stop: false
data:
  path: sklearn:digits
  drop: target
  binarise: 7.5  # grey levels run from 0 to 16
  keep_constant: true  # the corners, without which a row is no longer an image
  test_fraction: 0.2
trainer:
  max_steps: 2000
