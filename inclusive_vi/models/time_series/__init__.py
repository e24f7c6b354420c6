"""Ready-made models of time series."""
