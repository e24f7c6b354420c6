# Fully Bayesian stochastic volatility of ten years of daily S&P 500 returns (Kim et al., 2021, appendix D.2):
# three parameters and about 2,500 shocks.
model:
  model: BayesianVolatility
  objective:  # independent proposals are hopeless in so many dimensions, so start with HMC
    class_path: MSC
    init_args: {kernel: {class_path: HMC, init_args: {chains: 32, step_size: 0.1}}}
  stop: false
data:
  path: sp500.csv  # a column of dates, and one of prices
  layout:
    class_path: Series
    init_args: {log_returns: true}
trainer:
  max_steps: 200  # q has only to whiten the posterior for the correction
