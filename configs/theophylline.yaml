# A population model: how twelve subjects absorb and clear a drug, and how subjects differ.
#   python train.py fit --config configs/theophylline.yaml --data.path theophylline.csv
#   python train.py predict --config RUN --ckpt_path RUN --data.path new_subjects.csv
# The model is in one_compartment.py; your own goes in the working folder.
model:
  model: one_compartment.OneCompartment
  objective: MSC
data:
  target: conc
  features: [Dose, Time]
  standardise: false
  layout: {class_path: Groups, init_args: {by: Subject}}
