# The evidence of a probit regression, between the ELBO and the CUBO (Dieng et al., 2017, section 3.1).
model:
  model: ProbitRegression
  objective:
    class_path: CHIVI
    init_args: {order: 2}  # nearer 1 gives a tighter upper bound
  family: FullRankGaussian
data:
  path: pima.csv
  target: diabetes
