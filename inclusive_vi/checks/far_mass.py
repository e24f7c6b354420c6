"""A search for posterior mass where the draws never went: far tails, plateaus and other modes.

Chains can agree with one another and all miss the same thing. So draws from much wider Gaussians, and from
other places where mass may lie, are importance weighted, and those beyond the draws' range are added up.
"""

import math
from collections.abc import Callable, Iterator
from statistics import NormalDist

import torch
from torch import Tensor

from inclusive_vi.checks.draws import Draws
from inclusive_vi.checks.finding import Finding, worst_unit
from inclusive_vi.checks.rounding import rounding_noise
from inclusive_vi.estimators.weights import resample
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import LocalGaussian, moment_match

_WIDENINGS = (1.5, 2.5, 5.0, 20.0, 200.0)
_FARTHEST_TRANSFORMED = 15.0  # beyond exp(15), special functions in a model return rounding noise
_TRIED_FOR_NOISE, _HOPELESS_NOISE = 128, 10.0  # points, and nats
_RETURNING_CHAINS, _AMPLE_DRAWS = 32, 4096
_RELIABLE_EVIDENCE = 0.15


def far_mass(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    if not problem.target.space.continuous_size:
        yield Finding("far_mass", "discrete latents have no tails", kind="skipped")
        return
    draws, limit = draws.corrected, problem.policy.most_missed_variance
    count = problem.probes * (8 if draws.start is not None and draws.start.suspect.any() else 1)
    beyond = _Beyond(problem, draws, count, noise)
    points, missed = beyond.probed(count)
    if missed.sum((0, 1)).max() > limit:  # one lucky draw can do that, so look harder
        more_points, more = beyond.probed(7 * count)
        points, missed = torch.cat([points, more_points], 1), torch.cat([missed, 7 * more], 1) / 8
        _drop_rounding_noise(problem, points.flatten(0, 1), missed.flatten(0, 1), noise)
    shares = missed.sum((0, 1))
    if draws.walk is not None and (alarming := shares > limit).any():
        blame = (missed * alarming).nan_to_num(0.0).sum(-1).flatten(0, 1).clamp(1e-30, 1e30).log()
        chosen = resample(blame, noise.uniform((_RETURNING_CHAINS, problem.units)))
        shares = shares.minimum(
            beyond.bound(points.flatten(0, 1).take_along_dim(chosen[..., None], 0), draws.walk)
        )
    share, entries = shares.max(-1)
    if not (at_fault := share > limit).any():
        return
    unit = worst_unit(at_fault, share)
    name, by_probe = problem.entry(unit, int(entries[unit])), missed[:, :, unit, entries[unit]].sum(1)
    text = (
        f"There is posterior mass far beyond the draws of {name}, enough to change its sd. The posterior may be "
        "improper, have very heavy tails or another mode. Try a firmer prior."
    )
    if by_probe[len(_WIDENINGS) :].sum() > 0.5 * by_probe.sum():
        text = (
            f"The starts disagree: another mode holds mass that the draws miss, most of all in {name}. If the "
            "modes are relabellings of one another, order the latents with ivi.ordered; otherwise fit each apart."
        )
    yield Finding("far_mass", text, at_fault)


def _drop_rounding_noise(problem: Problem, points: Tensor, missed: Tensor, noise: Noise) -> None:
    """Far out, the rounding of a function such as lgamma can look like mass. `missed` is changed in place."""
    weightiest = missed.amax(-1).argsort(0, descending=True)[: min(_TRIED_FOR_NOISE, problem.probes)]
    sizes = rounding_noise(
        problem.target, problem.in_torch, points.take_along_dim(weightiest[..., None], 0), noise
    )
    noisy = torch.zeros_like(missed[..., 0], dtype=torch.bool).scatter(0, weightiest, sizes > _HOPELESS_NOISE)
    missed[noisy] = 0.0


class _Beyond:
    """What lies outside the draws' range, as a share of each quantity's variance inside it.

    Discrete latents keep the values of some of the draws, so only the continuous ones are probed.
    """

    def __init__(self, problem: Problem, draws: Draws, count: int, noise: Noise) -> None:
        self.problem, self.noise, self.heavy = problem, noise, draws.precision.heavy
        self.coverage = draws.coverage
        self.pool, self.continuous = (
            draws.pool(None, noise),
            problem.target.space.continuous_mask(noise.device),
        )
        seen = problem.space.flatten(self.pool)
        low, high = seen.aminmax(dim=0)
        # A constant entry, as in a correlation factor, differs by rounding.
        margin = max(1e-9, 8 * torch.finfo(seen.dtype).eps) * low.abs().maximum(high.abs())
        self.sd, self.mean = torch.std_mean(seen, 0)
        # Few draws have a short range, beyond which even a normal has much of its variance.
        shortfall = NormalDist().inv_cdf(1 / max(2, len(seen))) - NormalDist().inv_cdf(1 / _AMPLE_DRAWS)
        margin = margin + max(0.0, shortfall) * self.sd
        self.low, self.high = low - margin, high + margin
        self.bulk = moment_match(
            self.pool[..., self.continuous] if problem.target.space.discrete else self.pool
        )
        evidence = draws.evidence
        if evidence is None or not (evidence.error < _RELIABLE_EVIDENCE).all():
            # Too high if anything, which errs against a false alarm.
            sample = self.pool[:: math.ceil(len(self.pool) / count)]
            rough = (
                (problem(sample) - self.bulk.density().log_prob(sample[..., self.continuous]))
                .median(0)
                .values
            )
        else:
            rough = evidence.estimate
        self.log_evidence = (
            rough if evidence is None else evidence.estimate.where(evidence.error < _RELIABLE_EVIDENCE, rough)
        )

    def _log_squares(self, points: Tensor) -> Tensor:
        values, policy = self.problem.space.flatten(points), self.problem.policy
        log_squares = 2 * ((values - self.mean).abs() / self.sd).log()
        # The sd of an entry with heavy tails is not vouched for, so only the mass that is missed counts.
        log_squares.masked_fill_(self.heavy, math.log(policy.most_missed_variance / policy.most_missed_mass))
        return log_squares.masked_fill_(~((values < self.low) | (values > self.high)), -math.inf)

    def probed(self, count: int) -> tuple[Tensor, Tensor]:
        """The weightiest of `count` points from each probe, and what each adds: (probes, points, units, ...)."""
        problem, space, centre = self.problem, self.problem.target.space, self.bulk.centre
        widened = [LocalGaussian(centre, widening * self.bulk.factor) for widening in _WIDENINGS]
        gaussians = [probe.density() for probe in (*widened, *problem.other_modes)]
        free = torch.stack(
            [gaussian.sample(self.noise.normal((count, *centre.shape))) for gaussian in gaussians]
        )
        log_mixture = torch.stack([gaussian.log_prob(free) for gaussian in gaussians]).logsumexp(0)
        points, offsets = free, free - centre
        if space.discrete:
            points = self.pool[self.noise.integers(len(self.pool), free.shape[:2])]
            points[..., self.continuous] = free
            offsets = torch.zeros_like(points).masked_scatter(self.continuous, offsets)
        log_mixture = log_mixture + math.log(count)
        if self.coverage:  # mass that the rung's own proposals reach is not missed
            log_mixture = log_mixture.logaddexp(self.coverage(points.flatten(0, 1)).view(log_mixture.shape))
        log_mass = problem(points) - log_mixture - self.log_evidence
        for name, transform in space.transforms.items():
            if transform is not None:
                too_far = offsets[..., space.slices[name]].abs().amax(-1) > _FARTHEST_TRANSFORMED
                log_mass = log_mass.masked_fill(too_far, -math.inf)
        kept = (log_mass > -200).any(-1).any(0) | (torch.arange(count, device=points.device) == 0)
        points, log_mass = points[:, kept], log_mass[:, kept]
        return points, (log_mass[..., None] + self._log_squares(points)).exp().nan_to_num(0.0)

    def bound(self, points: Tensor, walk: Callable[[Tensor], Tensor]) -> Tensor:
        """The most that can be missed where these points lie, if chains that start there soon come back.

        In many dimensions one point's weight can be far too large. But chains enter a place as often as they leave
        it, and the draws never entered: so, at three entries, it holds at most three stays' worth of them.
        """
        squares = self._log_squares(torch.cat([points[None], walk(points)])).exp()
        began_outside = squares[0] > 0
        stuck = (squares > 0).all(0).any(0)
        stay = (squares.sum(0) * began_outside).sum(0) / began_outside.sum(0)
        return (3 * stay / len(self.pool)).nan_to_num(nan=math.inf).masked_fill(stuck, math.inf)
