"""Finding where a posterior is and what shape it has, before any stochastic update."""

from inclusive_vi.training.warm_start.stages import warm_start

__all__ = ["warm_start"]
