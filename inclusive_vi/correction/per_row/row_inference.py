"""Each row's posterior from weighted draws of an encoder: moments, evidence, correction and a verdict."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from inclusive_vi.correction.per_row.row_hamiltonian import CHAINS, Sampled, sample_rows
from inclusive_vi.estimators.control_variates import accept_in_turn
from inclusive_vi.estimators.evidence import PARETO_LIMIT
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights, resample
from inclusive_vi.families.encoder import Encoder
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise

CORRECTIONS = ("none", "importance", "imh", "hmc")

_KEPT_PER_BLOCK, _TERMS_PER_CALL = 2**20, 2**19  # numbers held for a block of rows, and made in one call
_LOWEST_RELIABILITY, _FEWEST_EFFECTIVE, _AMPLY_EFFECTIVE = 0.1, 10, 100
_TAIL_MATTERS_BELOW = 0.5  # with evener weights, a large k-hat is noise in a tail that holds no mass
_LARGEST_SHIFT, _ERRORS = 0.3, 3.0  # in sds, and the standard errors allowed on top
_BURN_IN = 0.1
_LATENTS_PER_RUN = 1024  # of HMC, which holds every point that its chains pass


def row_width(target: Target) -> int:
    """About how many numbers one draw of one row makes the model compute."""
    return max(32, target.space.size, sum(math.prod(shape) for shape in target.schema.shapes.values()))


def weighted_blocks(
    approximation: Approximation, batch: Batch, proposals: int, noise: Noise
) -> Iterator["WeightedRows"]:
    """The rows in order, a block at a time, so that memory grows with neither rows nor proposals."""
    target = approximation.target
    size = min(_KEPT_PER_BLOCK // (proposals * target.space.size), _TERMS_PER_CALL // (8 * row_width(target)))
    for block in _parts(batch, size):
        yield WeightedRows(approximation, block, proposals, noise)


def _parts(batch: Batch, size: int) -> Iterator[Batch]:
    size = max(1, size)
    for start in range(0, count_rows(batch), size):
        yield {name: tensor[start : start + size] for name, tensor in batch.items()}


class WeightedRows:
    """Draws for a few rows, (proposals, rows, size), with their importance weights, (proposals, rows)."""

    def __init__(self, approximation: Approximation, batch: Batch, proposals: int, noise: Noise) -> None:
        self.approximation, self.batch, self.count, self.noise = approximation, batch, proposals, noise
        target, family, objective = approximation.target, approximation.family, approximation.objective
        self.space, self.rows = target.space, count_rows(batch)
        q, most = family(batch), max(1, _TERMS_PER_CALL // (self.rows * row_width(target)))
        points, log_weights = [], []
        for done in range(0, proposals, most):
            count = min(most, proposals - done)
            if objective.draws_from_family:
                drawn, log_proposal = q.draw(noise.normal((count, self.rows, family.noise_size)))
            else:
                drawn, log_proposal = objective.draw_rows(target, family, batch, count, noise)  # type: ignore[operator]
            points.append(drawn)
            log_weights.append(target.log_density(drawn, batch) - log_proposal)
        self.points, self.weights = torch.cat(points), Weights(torch.cat(log_weights))

    @cached_property
    def values(self) -> Tensor:
        return self.space.flatten(self.points)

    @cached_property
    def reliability(self) -> Tensor:
        """The effective share of the proposals: 1 where the encoder is exact, near 0 where it is useless."""
        return (self.weights.effective_size / self.count).clamp_max(1.0)

    @cached_property
    def poor(self) -> Tensor:
        """Rows whose weights are too uneven to give the evidence or to correct the encoder."""
        needed = min(max(_LOWEST_RELIABILITY * self.count, _FEWEST_EFFECTIVE), _AMPLY_EFFECTIVE)
        poor = self.reliability * self.count < needed
        doubtful = ~poor & (self.reliability < _TAIL_MATTERS_BELOW)
        if doubtful.any() and not self.space.discrete:  # the weights of a finite space are bounded, and tied
            poor[doubtful] = pareto_k(self.weights.log[:, doubtful]) > PARETO_LIMIT
        return poor

    @cached_property
    def _hamiltonian(self) -> Sampled:
        size = min(
            _TERMS_PER_CALL // (CHAINS * row_width(self.approximation.target)),
            _LATENTS_PER_RUN // self.space.size,
        )
        runs = [
            sample_rows(self.approximation, part, self.count, self.noise) for part in _parts(self.batch, size)
        ]
        return Sampled(*map(torch.cat, zip(*runs, strict=True)))

    def evidence_weights(self, correct: str) -> Weights:
        return Weights(self._hamiltonian.log_weights.mT) if correct == "hmc" else self.weights

    def flagged(self, correct: str) -> Tensor:
        """Rows whose moments under this correction are not to be relied on."""
        if correct == "hmc":
            return self._hamiltonian.failed
        if correct != "none":
            return self.poor
        shift, variance = self._shifts
        return self.poor | (shift.abs() > _LARGEST_SHIFT + _ERRORS * variance.sqrt()).any(-1)

    @property
    def squared_error(self) -> Tensor:
        """Of the encoder's means and sds, in sds, less the part due to the draws: (rows, figures)."""
        shift, variance = self._shifts
        return shift.square() - variance

    @cached_property
    def _shifts(self) -> tuple[Tensor, Tensor]:
        """How far weighting the draws moves each mean and each sd, in sds, and the variances of that."""
        change = (self.weights.normalised - 1 / self.count)[..., None]
        centred = self.values - self.values.mean(0)
        # A bit that is almost sure has almost no sd, and an error that is large in sds does no harm.
        white = centred / centred.square().mean(0).sqrt().clamp_min(0.5 if self.space.discrete else 1e-30)
        terms = change * (white if self.space.discrete else torch.cat([white, (white.square() - 1) / 2], -1))
        shift = terms.sum(0)
        return shift, (terms - shift / self.count).square().sum(0)

    @cached_property
    def _chain(self) -> Tensor:
        """The proposal at which independent Metropolis stands after each step past its burn-in."""
        log_weights = self.weights.log
        uniform = self.noise.uniform(log_weights.shape)
        states, _ = accept_in_turn(log_weights[0], log_weights[1:], uniform[1:])
        return states[int(_BURN_IN * self.count) - 1 :]

    @property
    def acceptance(self) -> Tensor:
        return (self._chain.diff(dim=0) != 0).to(self.points.dtype).mean(0)

    def moments(self, correct: str) -> tuple[Tensor, Tensor]:
        """Means and sds in the latents' own supports, (rows, entries). NaN where no draw has any weight."""
        family, objective = self.approximation.family, self.approximation.objective
        if correct == "none":
            known = isinstance(family, Encoder) and objective.draws_from_family and family.moments(self.batch)
            return known or (self.values.mean(0), self.values.std(0))
        if correct == "hmc":
            return self._hamiltonian.mean, self._hamiltonian.sd
        shares = self.weights.normalised
        if correct == "imh":
            visits = torch.zeros_like(shares).scatter_add(0, self._chain, torch.ones_like(shares))
            shares = visits * (shares > 0)
        shares = (shares / shares.sum(0))[..., None]
        values = torch.where(shares == 0, 0.0, self.values)
        mean = (shares * values).sum(0)
        return mean, (shares * (values - mean).square()).sum(0).sqrt()

    def draws(self, count: int, correct: str) -> Tensor:
        """Points, (count, rows, size), for a count up to the proposals'. Corrected ones may repeat."""
        if correct == "none":
            return self.points[:count]
        if correct == "hmc":
            return self._hamiltonian.points[:, :count].transpose(0, 1)
        if correct == "imh":
            index = self._chain[torch.linspace(len(self._chain) - 1, 0, count).round().long()]
        else:
            index = resample(self.weights.log, self.noise.uniform((self.rows, count)).mT)
        return self.points.gather(0, index[..., None].expand(-1, -1, self.space.size))
