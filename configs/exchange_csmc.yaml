# Stochastic volatility of 18 currencies by MSC with conditional SMC (Naesseth et al., 2020, section 4.3).
# Each series gets its own maximum-likelihood parameters. For the biased baseline: --model.objective AdaptiveSMC
model:
  model: StochasticVolatility
  family: TwistedGaussian
  objective: MSC  # its kernel here is CSMC, with 10 particles
data:
  path: exchange_rates.csv  # a column of dates, and one of prices for each series
  layout:
    class_path: Series
    init_args: {log_returns: true}
