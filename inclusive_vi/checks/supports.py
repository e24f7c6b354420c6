"""Fitting runs without argument validation, which would hide values outside a distribution's support."""

from collections.abc import Iterator

import torch
from torch import Tensor

from inclusive_vi.checks.draws import Draws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.errors import warn
from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.problem import Factor, Problem
from inclusive_vi.randomness import Noise

_MOST_LATENTS = 16
OUTSIDE_A_SUPPORT = (
    "Some draws lie outside the support of one of the model's distributions. Give each latent its support, "
    "such as constraints.positive."
)


@torch.no_grad()
def supports(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    """Each unit is tried at each latent's extreme draws.

    A complaint at only some of them means that a latent strays outside its support. One about the same values at
    all of them is about the data, and may be meant, as with a Poisson likelihood for rates. So may one about a
    number that is not whole.
    """
    pool = draws.corrected.pool(None, noise)
    parts = [pool[..., piece] for piece in list(problem.target.space.slices.values())[:_MOST_LATENTS]]
    extremes = torch.stack(
        [at for part in parts for at in (part.amin(-1).argmin(0), part.amax(-1).argmax(0))]
    )
    tried = pool.take_along_dim(extremes.unique(dim=0)[..., None], 0)
    for factor in problem.factors():
        if not (complaints := _complaints(problem, factor, tried)):
            continue
        headline = complaints[0].partition("\n")[0][:300]
        of_data = len({text.partition("invalid values:")[2] for text in complaints}) == 1
        if not factor.advice and len(complaints) == len(tried) and (of_data or "Integer" in complaints[0]):
            warn(note := f"torch.distributions objects to the model at every draw tried: {headline}")
            yield Finding("supports", note, kind="note")
        else:
            yield Finding(
                "supports", f"{factor.advice or OUTSIDE_A_SUPPORT} torch said: {headline}", kind="fault"
            )
            return


def _complaints(problem: Problem, factor: Factor, tried: Tensor) -> list[str]:
    batcher, complaints = problem.target.batcher, []
    for point in tried:
        try:
            with validation(True), Tolerance(batcher.double):
                factor.evaluate(point)
        except ValueError as error:
            complaints.append(str(error))
    bounds = [f"{kind}(" for kind in batcher.bounds.kinds]  # beyond these the density is rightly zero
    return [text for text in complaints if not any(bound in text for bound in bounds)]
