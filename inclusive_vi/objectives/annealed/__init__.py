"""Differentiable annealed importance sampling, and its forms for large tables."""
