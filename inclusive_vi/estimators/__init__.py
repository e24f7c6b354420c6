"""Weights, diagnostics, control variates and the evidence, as plain functions of tensors."""

from inclusive_vi.estimators.g_prior_mixture import g_prior_evidence

__all__ = ["g_prior_evidence"]
