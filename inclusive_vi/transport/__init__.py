"""Fitting maps and proposals to the points and gradients of a posterior."""
