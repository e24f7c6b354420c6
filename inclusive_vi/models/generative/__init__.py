"""Ready-made models with latents for each row."""
