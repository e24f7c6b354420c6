# Finnish pine saplings as a log-Gaussian Cox process.
# The report has maps of the intensity's posterior mean and sd.
model:
  model: CoxProcess
  objective: CHIVI
  family: FullRankGaussian
data:
  path: finpines.csv
  layout:
    class_path: PointPattern
    init_args: {x: x, y: y, window: [-5, 5, -8, 2], cells: [16, 16]}  # metres
