"""Ready-made regressions."""
