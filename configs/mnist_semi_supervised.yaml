# Classify MNIST from 500 labelled images and 9,000 unlabelled ones. The digit is a latent that some rows observe.
#   python train.py predict --config RUN --ckpt_path RUN --data.path new.csv --output digits.csv
# The column digit[7]_mean is the chance of a 7. Where new.csv has a digit, that is taken as known.
# The model is in semi_supervised.py. For your own table, remove the layout and leave the unknown labels blank.
model:
  model: semi_supervised.DigitAndStyle
  stop: false
data:
  path: mnist.csv.gz
  target: digit
  missing: unlabelled
  layout: semi_supervised.FewLabels
  binarise: 127
  keep_constant: true  # the borders, without which a row is no longer an image
  test_fraction: 0.05
trainer:
  max_steps: 1000
