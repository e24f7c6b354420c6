"""Whether a prior fights the data, by power-scaling (Kallioinen et al., 2023). It needs no pass over the rows.

Raising an entry's prior to a power moves its posterior mean at the rate Cov(entry, log prior). The two fight
where that rate is large and the likelihood pulls back harder than it would on data that the prior expects.
Each entry's prior is scaled alone, since scaling all group effects' at once would only rescale their sd.
"""

from collections.abc import Callable, Iterator
from statistics import NormalDist

import torch
from torch import Tensor

from inclusive_vi.checks.draws import ChainDraws, Draws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.model import still_holds
from inclusive_vi.modelling.target import LogDensityFunction, Target, value_and_gradient
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise

_MOST_DRAWS, _MOST_NUMBERS, _FEWEST_STEPS, _DRAWS_PER_CALL = 4096, 2**21, 4, 512
_FALSE_ALARMS, _LEAST_VARIANCE, _LEAST_SHIFT = 1e-3, 0.1, 0.5
_MOST_TRIED, _MOST_NAMED, _MOST_DIFFERENCED = 8, 4, 64


def prior_conflict(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    if not (problem.target.has_likelihood and isinstance(chains := draws.corrected, ChainDraws)):
        yield Finding("prior_conflict", "the prior is not given apart from the likelihood", kind="skipped")
        return
    if not (shifts := conflicting_shifts(problem.target, chains.states[:, :, 0])):
        return
    pulls = [
        f"{name} {'up' if shift > 0 else 'down'} by {abs(shift):,.{int(abs(shift) < 10)}f} sd"
        for name, shift in list(shifts.items())[:_MOST_NAMED]
    ]
    text = (
        f"The prior fights the data: it pulls {', '.join(pulls)}{', and others' * (len(shifts) > _MOST_NAMED)}. "
        "Check its centre and scale against the units of the data, or widen it."
    )
    yield Finding("prior_conflict", text, kind="conflict")


@torch.no_grad()
def conflicting_shifts(target: Target, draws: Tensor) -> dict[str, float]:
    """For each entry in conflict, worst first: the rate at which its prior's power moves its mean, in sds."""
    steps = max(_FEWEST_STEPS, min(_MOST_DRAWS, _MOST_NUMBERS // draws.shape[-1]) // draws.shape[1])
    space, prior, points = _top_level(target, draws[:: -(-len(draws) // steps)])
    if not space.size or not (target.differentiable or space.size <= _MOST_DIFFERENCED):
        return {}

    def log_prior(at: Tensor, jacobian: bool) -> Tensor:
        values, log_jacobian = space.constrain_with_jacobian(at)
        return target.map(prior, values, at.shape[:-1], ()) + jacobian * log_jacobian

    flat = points.flatten(0, 1)
    gradients = [
        _gradient(lambda at: log_prior(at, True), piece, target.differentiable)
        for piece in flat.split(_DRAWS_PER_CALL)
    ]
    surprise = _surprise(points, torch.cat(gradients).view(points.shape))
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * space.size))
    shifts: dict[str, float] = {}
    for index in surprise.abs().argsort(descending=True)[:_MOST_TRIED].tolist():
        if surprise[index].abs() > limit:
            entry, held = flat[:, index], flat.clone()
            held[:, index] = entry.mean()
            own = log_prior(flat, False) - log_prior(held, False)
            shift = float(((entry - entry.mean()) * (own - own.mean())).mean() / entry.std())
            if shift * surprise[index].sign() > _LEAST_SHIFT:
                name, direction = _entry(space, flat.mean(0), index)
                shifts.setdefault(name, direction * shift)
    return shifts


def _top_level(target: Target, draws: Tensor) -> tuple[Space, Callable[[Values], Tensor], Tensor]:
    """What has priors, their log density, and the draws in its unconstrained coordinates."""
    model, space = target.model, target.shared_space
    with validation(False), Tolerance():
        stated = model._top_priors(space.constrain(draws[0, 0]))
    if not (stated and still_holds(model, "_top_priors")):
        return space, target._log_prior, draws
    priors = {name: prior for name, (_, prior) in stated.items()}

    def quantities(z: Values) -> Tensor:
        return torch.stack([value for value, _ in (model._top_priors(z) or {}).values()])

    values = target.map(quantities, space.constrain(draws), draws.shape[:-1])
    top = Space({name: Latent(support=prior.support) for name, prior in priors.items()})  # type: ignore[arg-type]
    points = top.unconstrain(dict(zip(priors, values.unbind(-1), strict=True)))
    return top, lambda z: torch.stack([priors[name].log_prob(z[name]) for name in priors]).sum(), points


def _gradient(function: LogDensityFunction, points: Tensor, differentiable: bool) -> Tensor:
    if differentiable:
        return value_and_gradient(function, points)[1]
    widths = 1e-3 * points.std(0)
    differences = [function(points + step) - function(points - step) for step in torch.diag(widths)]
    return torch.stack(differences, -1) / (2 * widths)


def _surprise(points: Tensor, gradient: Tensor) -> Tensor:
    """How hard the likelihood pulls against each entry's prior, in sds of that pull on data from the prior.

    Over the posterior the two gradients cancel, so the prior's gives the likelihood's. With normal densities
    this is (prior mean - estimate) / sqrt(prior variance + sampling variance), the measure of Box (1980).
    """
    sd = points.std((0, 1))
    pull, error = mean_and_error(gradient * sd)
    share = -((points - points.mean((0, 1))) * (gradient - gradient.mean((0, 1)))).mean(
        (0, 1)
    )  # of precision
    # A prior that depends on other entries makes the pull vary more.
    correlation = (share / (sd * gradient.std((0, 1)))).abs().nan_to_num(1.0).clamp_max(1)
    certain = pull.sign() * (pull.abs() - 2 * error).clamp_min(0)
    variance = share * (1 - share)
    # That is only a guide where the prior is not normal, and noisy where the data says little.
    exact = (correlation > 0.999) & (share > 0) & (share < 0.5)
    variance = variance.where(exact, variance.clamp_min(_LEAST_VARIANCE))
    return (certain * correlation / variance.sqrt()).nan_to_num(0.0)


def _entry(space: Space, centre: Tensor, index: int) -> tuple[str, float]:
    """The named entry that a coordinate moves most, and which way. A simplex has more entries than those."""
    moved = centre.clone()
    moved[index] += 1e-3 * (1 + moved[index].abs())
    change = space.flatten(moved) - space.flatten(centre)
    most = int((change.abs() >= 0.99 * change.abs().max()).long().argmax())
    return space.names[most], float(change[most].sign())
