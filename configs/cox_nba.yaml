# Where a basketball player shoots from: a log-Gaussian Cox process by CHIVI (Dieng et al., 2017, section 3.3).
# The report has maps of the intensity's posterior mean and sd.
model:
  model: CoxProcess
  objective: CHIVI
  family: FullRankGaussian
data:
  path: nba_shots.csv
  where: {player: Stephen Curry}
  layout:
    class_path: PointPattern
    init_args: {x: x, y: y, window: [-25, 25, 0, 40], cells: [20, 16]}  # feet
