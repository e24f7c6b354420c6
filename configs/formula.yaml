# Radon in Minnesota homes, as a mixed model. For a table of your own, set --data.path and --model.model.formula.
model:
  model:
    class_path: Formula
    init_args:
      formula: log_radon ~ floor + log_uranium + (1 + floor | county)
      likelihood: null  # chosen from the outcome
      priors: {}  # by term, in the table's own units, as in {floor: "normal(0, 1)"}
data:
  path: radon.csv
