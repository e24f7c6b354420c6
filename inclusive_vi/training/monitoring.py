"""The ELBO in its two parts, and the latents in use, for TensorBoard. They mean the same under any objective."""

import torch

from inclusive_vi.estimators.calibration import ACTIVE_SHARE, explained_shares
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.modelling.training_mode import keeping_modes
from inclusive_vi.objectives.objective import batch_log_density, batch_log_prior
from inclusive_vi.training.training import Training

_DRAWS = 16


@torch.no_grad()
def elbo_parts(training: Training, batch: Batch) -> dict[str, float]:
    """From a few draws of q. It is empty unless q covers every latent, and the model has a likelihood."""
    parts, target = training.approximation, training.approximation.target
    if not (target.has_likelihood and batch and target.space.latents == target.latents):
        return {}
    rows = target.row_axis(count_rows(batch))
    noise, size = parts.noise(training.options.seed, "monitoring", training.updates), parts.family.noise_size
    with keeping_modes(parts), torch.autocast(parts.device.type, enabled=False):
        q = parts.eval().family(batch)
        points, log_q = q.draw(noise.normal((1 if rows else _DRAWS, *rows, size)))
        log_prior = batch_log_prior(target, points, batch)
        figures = {
            "reconstruction": (batch_log_density(target, points, batch) - log_prior).mean(),
            "kl": (log_q - log_prior).mean(),
        }
    if rows and rows[0] > 1 and not target.model.sequential:
        points = q.sample(noise.normal((_DRAWS, 1, size)).expand(-1, *rows, -1))
        figures["active_latents"] = (explained_shares(points) > ACTIVE_SHARE).sum()
    return {name: float(value) for name, value in figures.items()}
