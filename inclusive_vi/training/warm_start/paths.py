"""The warm start of a state-space model: each series' best start, with the Laplace approximation's twists."""

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.laplace_paths import laplace, laplace_evidence
from inclusive_vi.families.twisted import TwistedGaussian
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise


@torch.no_grad()
def start_paths(approximation: Approximation, rows: Rows, noise: Noise) -> None:
    family = approximation.family
    if not isinstance(family, TwistedGaussian):
        return
    model, data = family.model, rows.take()
    if not model.dynamics(data).has_normal_transitions:
        return
    starts = model.unconstrained_starts(model.observations(data))
    if len(starts) > 1:
        best = laplace_evidence(model, data, starts - model.origin, tolerance=0.05).argmax(0)
        chosen = starts[best, torch.arange(rows.count, device=best.device)]
        model.origin.copy_(torch.where(model.unit > 0, chosen, model.origin))
    twist, log_evidence = laplace(model, data, model.offset[None])
    if not log_evidence.isfinite().all():
        name = model.series_names[int((~log_evidence[0].isfinite()).nonzero()[0])]
        raise InclusiveVIError(
            f"The log density of series '{name}' is NaN or infinite where the fit begins. Check the supports "
            "in unknowns(), and give starts() values on the scale of the data."
        )
    family.start_at(model.dynamics(data), twist.at(0))
    if model.offset.requires_grad:
        _choose_units(model, data, family(data).sample(noise.normal((8, rows.count, family.noise_size))))


def _choose_units(model: StateSpaceModel, data: Batch, points: Tensor) -> None:
    """A real parameter's unit is what one step of a known path could tell of it. The others have no scale."""
    space = model.theta_space
    real = [
        name for name, transform in space.transforms.items() if transform is None and name not in model.fixed
    ]
    with torch.enable_grad():
        dynamics = model.dynamics(data)
        total = dynamics.log_joint(dynamics.to_paths(points)).mean(0).sum()
        (gradient,) = torch.autograd.grad(total, model.offset, create_graph=True, materialize_grads=True)
        units = model.unit.clone()
        for index in (index for name in real for index in range(space.size)[space.slices[name]]):
            (second,) = torch.autograd.grad(
                gradient[:, index].sum(), model.offset, retain_graph=True, materialize_grads=True
            )
            unit = (dynamics.steps / second[:, index].abs()).sqrt()
            units[:, index] = torch.where(unit.isfinite() & (unit > 0), unit, 1.0)
    model.unit.copy_(units)
