"""Fitting runs without argument validation, which would hide values outside a distribution's support."""

from collections.abc import Callable

import torch
from torch import Tensor

from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.row_samples import first_rows
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.target import Target, count_rows

_MOST_LATENTS, _MOST_PATHS = 16, 64


@torch.no_grad()
def support_complaints(target: Target, rows: Rows, draws: Tensor) -> tuple[list[str], list[str]]:
    """Problems and notes, from trying each shared latent's extreme draws with validation on."""
    batch = first_rows(rows, target.separable)
    own: Values = {}
    if target.structure.nested:  # any value inside their supports will do for the rows' latents
        own = target.row_space.constrain(draws.new_zeros(count_rows(batch), target.row_space.size))

    def density(z: Values) -> None:
        target.model.log_prior(z)
        if own:
            target.model.log_row_prior(z, batch)
        if target.has_likelihood:
            target.model.log_likelihood(z, batch)

    tried = [target.space.constrain(draws[index]) | own for index in _extremes(target, draws).unique()]
    walls = [f"{kind}(" for kind in target.batcher.walls.kinds]  # beyond these the density is rightly zero
    complaints = _complaints(density, tried, target.batcher.double)
    complaints = [text for text in complaints if not any(wall in text for wall in walls)]
    return _judge(complaints, len(tried))


def row_support_complaints(target: Target, batch: Batch, draws: Tensor) -> tuple[list[str], list[str]]:
    """The same for per-row latents, from (draws, rows, size). Each row is tried at its own extremes."""
    points = draws.take_along_dim(_extremes(target, draws)[..., None], 0)
    # Single precision could round a simplex's sum past what torch allows.
    tried = [
        {name: value.to(draws.dtype) for name, value in target.space.constrain(point.double()).items()}
        for point in points
    ]
    if complaints := _complaints(lambda z: target.model.log_row_prior(z, batch), tried):
        return [_outside(complaints[0])], []  # among many rows, one may be outside at every draw
    return _judge(_complaints(lambda z: target.model.log_likelihood(z, batch), tried), len(tried))


def emission_complaints(dynamics: Dynamics, points: Tensor) -> list[str]:
    """Problems, from building a state-space model's emission at some paths. No observation takes part."""
    model, tried = dynamics.model, [{"state": dynamics.to_paths(points[:_MOST_PATHS])}]
    return [
        "Some states give the emission a parameter outside its support. Transform the state, as in "
        f"Poisson(state.exp()). torch said: {_headline(complaint)}"
        for complaint in _complaints(lambda z: model.emission(dynamics.theta, z["state"]), tried)
    ]


def _extremes(target: Target, draws: Tensor) -> Tensor:
    """Which draws, along the first axis, hold each latent's lowest and highest entry."""
    parts = [draws[..., piece] for piece in list(target.space.slices.values())[:_MOST_LATENTS]]
    return torch.stack([at for part in parts for at in (part.amin(-1).argmin(0), part.amax(-1).argmax(0))])


def _complaints(density: Callable[[Values], object], tried: list[Values], double: bool = False) -> list[str]:
    complaints = []
    for z in tried:
        try:
            with validation(True), Tolerance(double):
                density(z)
        except ValueError as error:
            complaints.append(str(error))
    return complaints


def _judge(complaints: list[str], tried: int) -> tuple[list[str], list[str]]:
    """A complaint at only some draws means that a latent strays outside its support.

    One about the same values at all of them is about the data, and may be meant, as with a Poisson likelihood
    for rates. So may one about a number that is not whole.
    """
    if not complaints:
        return [], []
    of_data = len({text.partition("invalid values:")[2] for text in complaints}) == 1
    if len(complaints) == tried and (of_data or "Integer" in complaints[0]):
        return [], [
            f"torch.distributions objects to the model at every draw tried: {_headline(complaints[0])}"
        ]
    return [_outside(complaints[0])], []


def _headline(complaint: str) -> str:
    return complaint.partition("\n")[0][:300]


def _outside(complaint: str) -> str:
    return (
        "Some draws lie outside the support of one of the model's distributions. Give each latent its support, "
        f"such as constraints.positive. torch said: {_headline(complaint)}"
    )
