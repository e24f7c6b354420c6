# Train once on simulated epidemics, then infer the infection and recovery rates of any new one:
#   python train.py predict --config RUN --ckpt_path RUN --data.path new.csv --correct auto
# Each line of new.csv is an epidemic: ten counts of the infected among 1,000 people tested, 17 days apart.
# The model and its simulator are in epidemic.py; your own go in the working folder.
model:
  model: epidemic.SIR
  family: FlowEncoder
data:
  draw: epidemic.draw  # every batch is fresh; count: 5000 would simulate only so many
