"""Regression from a formula: its likelihoods, its priors and its linear predictor."""
