# Radon in Minnesota homes: an intercept and a floor effect for each county (Kim et al., 2021, D.3).
model:
  model: Radon
data:
  path: radon.csv
  target: log_radon
  features: [floor]
  groups: [county]
  standardise: false  # the priors are for a 0/1 floor
