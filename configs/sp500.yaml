# Fully Bayesian stochastic volatility of ten years of daily S&P 500 returns (Kim et al., 2021, appendix D.2):
# three parameters and about 2,500 shocks.
model:
  model: BayesianVolatility
data:
  path: sp500.csv  # a column of dates, and one of prices
  layout:
    class_path: Series
    init_args: {log_returns: true}
