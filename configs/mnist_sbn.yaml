# A sigmoid belief network on binarised MNIST by reweighted wake-sleep (Bornschein and Bengio, 2015).
# For Markovian score climbing, with one chain for each image, add --model.objective MSC.
# With 200 bits a row, about 2 of the encoder's 256 proposals are effective, so predict with --correct auto.
model:
  model:
    class_path: SigmoidBeliefNetwork
    init_args: {layers: [200]}
  family: BernoulliEncoder
  objective: RWS
  stop: false
data:
  path: mnist.csv.gz
  drop: digit
  binarise: 127
  keep_constant: true  # the borders, without which a row is no longer an image
  test_fraction: 0.05
trainer:
  max_steps: 3000
