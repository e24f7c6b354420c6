"""What a rung of the ladder makes, and the checks look at: draws of each posterior of a `Problem`."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.checks.precision import Precision, chain_precision, discrete_entries
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights, resample
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise

_FEWEST_FOR_FLAT = 200  # effective draws that the largest weight is worth


class LogEvidence(NamedTuple):
    """Of each unit, with its standard error."""

    estimate: Tensor
    error: Tensor


class Start(NamedTuple):
    """What a rung hands on to the next. The first axis of the points is draws, and the second is units.

    Attributes:
        points: Distinct, of fair weight, and the best first. A resample could be one point, which would blind R-hat.
        pool: Draws of equal weight.
        bounded: Whether some proposals had no density.
        suspect: Whether far mass was found, which a light look could miss the next time.
    """

    points: Tensor
    pool: Tensor
    bounded: Tensor
    suspect: Tensor

    def select(self, units: Tensor) -> "Start":
        return Start(self.points[:, units], self.pool[:, units], self.bounded[units], self.suspect[units])


class Draws:
    """
    Attributes:
        method: What made them, as users are told.
        weights: Of the independent proposals behind them, (proposals, units), if there were any.
        coverage: The log of the density of those proposals times their number, at given points, if it is known.
        start: What an earlier rung handed on.
        walk: From points, (count, units, size), to some moves of the chains that made the draws.
    """

    method: str
    weights: Weights | None = None
    coverage: Callable[[Tensor], Tensor] | None = None
    start: Start | None = None
    walk: Callable[[Tensor], Tensor] | None = None

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.method = problem, method

    @cached_property
    def precision(self) -> Precision:
        raise NotImplementedError

    def moments(self) -> tuple[Tensor, Tensor]:
        """Means and sds in the latents' own supports, (units, entries)."""
        raise NotImplementedError

    def pool(self, count: int | None, noise: Noise) -> Tensor:
        """Points of equal weight in random order, (count, units, size). None asks for all that they are worth."""
        raise NotImplementedError

    def proposals(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """Points and their log weights."""
        points = self.pool(None, noise)
        return points, torch.zeros_like(points[..., 0])

    @property
    def corrected(self) -> "Draws":
        """Themselves or, for q's own draws, the better ones that they are judged by."""
        return self

    @cached_property
    def evidence(self) -> LogEvidence | None:
        weights = self.weights
        return None if weights is None else LogEvidence(weights.log_mean, weights.log_mean_error)

    @cached_property
    def pareto_k(self) -> Tensor:
        assert self.weights is not None
        return pareto_k(self.weights.log)

    def tail_beyond(self, limit: float) -> Tensor:
        """Whether the weights' k-hat is over the limit, and matters. Those of a finite space are bounded and tied."""
        assert self.weights is not None
        even = self.weights.effective_size > self.problem.policy.even_share * len(self.weights.log)
        if len(self.weights.log) > 10 * _FEWEST_FOR_FLAT:
            even &= self.weights.normalised.amax(0) < 1 / _FEWEST_FOR_FLAT
        if even.all() or not self.problem.target.space.continuous_size:
            return torch.zeros_like(even)
        return ~even & ~(self.pareto_k <= limit)

    def handed_on(self, count: int, suspect: Tensor, noise: Noise) -> Start:
        points, log_weights = self.proposals(noise)
        finite = log_weights.isfinite()
        cap = log_weights.where(finite, torch.nan).nanquantile(0.75, dim=0).nan_to_num(0.0)
        keys = log_weights.minimum(cap) - (-noise.uniform(log_weights.shape).log()).log()
        places = torch.arange(count, device=points.device)[:, None] % finite.sum(0).clamp_min(1)
        order = keys.topk(min(count, len(keys)), 0).indices.gather(0, places)
        return Start(_at(points, order), self.pool(count, noise), ~finite.all(0), suspect)


class ChainDraws(Draws):
    """The states of independent chains, (steps, chains, units, size).

    Args:
        by_ranks: Whether an entry with heavy tails is judged by its ranks.
        divergences: The share of each unit's trajectories that diverged, and the mean point at which they began.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        states: Tensor,
        *,
        by_ranks: bool = True,
        divergences: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(problem, method)
        self.states, self.by_ranks, self.divergences = states, by_ranks, divergences

    @cached_property
    def precision(self) -> Precision:
        policy, size = self.problem.policy, self.states.shape[-1]
        ranked = self.method == "hmc" and size <= policy.most_ranked
        return chain_precision(
            self.states, self.problem.space, policy, self.by_ranks, ranked, self.divergences
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        sd, mean = torch.std_mean(self.problem.space.flatten(self.states.flatten(0, 1)), 0)
        return mean, sd

    def pool(self, count: int | None, noise: Noise) -> Tensor:
        flat = self.states.flatten(0, 1)
        return flat if count is None else flat[noise.permutation(max(count, len(flat)))[:count] % len(flat)]


class WeightedDraws(Draws):
    """Proposals, (count, units, size), with their log importance weights.

    Args:
        known: The proposals' exact means and sds. What the plain averages miss of them is a control variate.
        shares: What each proposal counts for, if not its weight.
    """

    weights: Weights

    def __init__(
        self,
        problem: Problem,
        method: str,
        points: Tensor,
        log_weights: Tensor,
        known: tuple[Tensor, Tensor] | None = None,
        shares: Tensor | None = None,
    ) -> None:
        super().__init__(problem, method)
        self.points, self.weights, self.known = points, Weights(log_weights), known
        self.shares = self.weights.normalised if shares is None else shares

    @cached_property
    def values(self) -> Tensor:
        return self.problem.space.flatten(self.points).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def _weighted(self) -> "_Averages":
        return _Averages(self.values, self.shares[..., None] / self.shares.sum(0)[:, None])

    @cached_property
    def plain(self) -> "_Averages":
        return _Averages(self.values, 1 / len(self.values))

    @cached_property
    def _scales(self) -> Tensor:
        """The units of a mean's error and of an sd's: (2, units, entries).

        A discrete entry that is almost sure has almost no sd, and an error that is large in sds does no harm.
        """
        sd, discrete = self._weighted.figures[1], discrete_entries(self.problem.space, self.points.device)
        return torch.stack([sd.where(~discrete, sd.clamp_min(0.5)), sd.masked_fill(discrete, torch.inf)])

    @cached_property
    def gaps(self) -> tuple[Tensor, Tensor]:
        """How far the proposals' own means and sds are from the posterior's, and the errors of that."""
        errors = (self._weighted.influence - self.plain.influence).norm(dim=1)
        return _in_units(self.plain.figures - self._weighted.figures, self._scales), _in_units(
            errors, self._scales
        )

    @cached_property
    def _estimates(self) -> tuple[Tensor, Tensor]:
        figures, errors = (
            self._weighted.figures,
            _in_units(self._weighted.influence.norm(dim=1), self._scales),
        )
        if self.known is None:
            return figures, errors
        controlled = self.gaps[1] < errors
        return figures + controlled * (torch.stack(self.known) - self.plain.figures), errors.minimum(
            self.gaps[1]
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, sd = self._estimates[0]
        return mean, sd.abs()

    @cached_property
    def precision(self) -> Precision:
        policy, (mean_errors, sd_errors) = self.problem.policy, self._estimates[1]
        effective = self.shares.sum(0).square() / self.shares.square().sum(0)
        heavy = self._weighted.kurtosis > policy.long_tails
        # An entry with heavy tails is vouched for by its quantiles, whose errors the effective size gives.
        errors = torch.where(heavy, effective[:, None].rsqrt(), mean_errors.maximum(sd_errors))
        error, worst = errors.nan_to_num(nan=torch.inf).max(-1)
        error = error.masked_fill(~(effective > 1), torch.inf)
        return Precision.of_independent(error, worst, policy.aimed_error, effective.nan_to_num(0.0), heavy)

    def pool(self, count: int | None, noise: Noise) -> Tensor:
        """By systematic resampling, which repeats a point no more often than it must."""
        count = count or min(len(self.points), 1024)
        places = noise.permutation(count).to(self.shares)[:, None] + noise.uniform(self.shares.shape[1:])
        return _at(self.points, resample(self.shares.log(), places / count))

    def proposals(self, noise: Noise) -> tuple[Tensor, Tensor]:
        return self.points, self.weights.log


class _Averages:
    """Means and sds, (2, units, entries), of values with these shares."""

    def __init__(self, values: Tensor, shares: Tensor | float) -> None:
        self.shares, mean = shares, (shares * values).sum(0)
        self.centred = values - mean
        self.squares = self.centred.square()
        self.figures = torch.stack([mean, (shares * self.squares).sum(0).sqrt()])

    @cached_property
    def influence(self) -> Tensor:
        """What each draw adds to each figure, (2, draws, units, entries). Its norm is the figure's error."""
        sd = self.figures[1]
        return self.shares * torch.stack(
            [self.centred, (self.squares - sd**2) * (0.5 / sd).nan_to_num(0.0, 0.0)]
        )

    @property
    def kurtosis(self) -> Tensor:
        return (self.shares * (self.squares / self.figures[1] ** 2).square()).sum(0)


class UncorrectedDraws(Draws):
    """q's own draws, (count, units, size), beside corrected ones.

    Attributes:
        gaps: How far their means and sds are from those, in sds, and the errors of that: (2, units, entries).
    """

    def __init__(self, points: Tensor, corrected: Draws) -> None:
        super().__init__(corrected.problem, "none")
        self.points, self._corrected, self.weights = points, corrected, corrected.weights

    @property
    def corrected(self) -> Draws:
        return self._corrected

    @cached_property
    def precision(self) -> Precision:
        return self.corrected.precision

    @cached_property
    def gaps(self) -> tuple[Tensor, Tensor]:
        own, right = torch.stack(self.moments()), torch.stack(self.corrected.moments())
        return _in_units(own - right, right[1]), torch.zeros_like(own)

    def moments(self) -> tuple[Tensor, Tensor]:
        sd, mean = torch.std_mean(self.problem.space.flatten(self.points), 0)
        return mean, sd

    def pool(self, count: int | None, noise: Noise) -> Tensor:
        return self.points[:count]

    def proposals(self, noise: Noise) -> tuple[Tensor, Tensor]:
        return self.corrected.proposals(noise)


class SelfWeighedDraws(UncorrectedDraws):
    """q's own draws, judged by their own weights. The gaps are then far surer than either side of them."""

    corrected: WeightedDraws

    def __init__(self, weighted: WeightedDraws) -> None:
        super().__init__(weighted.points, weighted)

    @cached_property
    def precision(self) -> Precision:
        found = self.corrected.precision
        error = 0.0 if self.corrected.known else len(self.points) ** -0.5
        return found._replace(error=torch.full_like(found.error, error))

    @cached_property
    def gaps(self) -> tuple[Tensor, Tensor]:
        return self.corrected.gaps

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.corrected.known or super().moments()


def _in_units(amounts: Tensor, scales: Tensor) -> Tensor:
    """A constant entry has no error."""
    return (amounts / scales).masked_fill(amounts == 0, 0.0)


def _at(points: Tensor, index: Tensor) -> Tensor:
    return points.take_along_dim(index[..., None], 0)
