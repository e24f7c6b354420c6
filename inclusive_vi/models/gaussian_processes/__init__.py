"""Ready-made Gaussian process models."""
