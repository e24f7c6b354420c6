"""How an encoder and its corrections do, on simulated rows and on real ones. The report and TensorBoard show it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.estimators.calibration import (
    distance_by_chance,
    distance_from_uniform,
    explained_shares,
    fractional_ranks,
)
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.simulated import fresh_pairs
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.answers import Answers

FALSE_ALARMS = 0.01
RANKED_DRAWS, _FEWEST_ROWS = 63, 16
# Markov chains and annealing cost about this many times what a row's weights do.
_DEAR = 12

#: For a batch, with RANKED_DRAWS draws of each row.
Answer = Callable[[Batch, Noise], Answers]


@dataclass(frozen=True)
class Calibration:
    """The ranks of the true values among their rows' draws, (rows, quantities), as in Talts et al. (2018).

    The last quantity is the log density, without which the prior itself would pass (Modrák et al., 2023).
    """

    names: list[str]
    ranks: Tensor

    @property
    def distances(self) -> Tensor:
        return distance_from_uniform(self.ranks)

    @property
    def limit(self) -> float:
        return distance_by_chance(*self.ranks.shape, FALSE_ALARMS)

    @property
    def failed(self) -> list[str]:
        """The worst first."""
        distances = self.distances
        return [self.names[at] for at in distances.argsort(descending=True) if distances[at] > self.limit]

    def coverage(self, level: float) -> float:
        """How often a latent's central interval of this probability held the truth."""
        return float(((2 * self.ranks[:, :-1] - 1).abs() <= level).double().mean())


@dataclass(frozen=True)
class EncoderReview:
    """
    Attributes:
        calibrations: By `correct`. It is empty where they could not be made, and `omitted` says why.
        omitted: What was left out and why, in sentences.
        explained: By each latent entry's name, the share of its variance that the rows explain.
        part: Whether the real rows are "held-out" or "training" ones.
        rows: The real rows' places in that part.
        answers: For those rows.
    """

    calibrations: dict[str, Calibration] = field(default_factory=dict)
    omitted: list[str] = field(default_factory=list)
    explained: dict[str, float] = field(default_factory=dict)
    part: str = "training"
    rows: list[int] = field(default_factory=list)
    answers: Answers | None = None


@torch.no_grad()
def review_encoder(
    parts: Approximation, dataset: Dataset, alone: Answer, corrected: Answer | None, count: int, noise: Noise
) -> EncoderReview:
    """On `count` rows of each kind, of which as many are corrected as cost what so many easy ones would."""
    target, rows, omitted = parts.target, dataset.test or dataset.train, []

    calibrations = {}
    if (pairs := _possible_pairs(parts, dataset.train, count, noise)) is None:
        omitted.append(
            "Calibration needs simulated rows, and this fit has too few or none. Give the model a simulate method, "
            "or fit it to ivi.data.Simulations."
        )
    else:
        calibrations["none"] = _calibration(parts, *pairs, alone(pairs[1], noise), noise)
        if corrected:
            found = _within(2 * count, corrected, pairs[1], noise)
            calibrations["auto"] = _calibration(parts, *pairs, found, noise)
    if not corrected:
        omitted.append("The fit's correction is 'none', so no correction was tried here.")
    index = noise.permutation(rows.count)[:count]
    batch, explained = rows.take(index), {}
    if len(index) > 1:
        common = noise.normal((RANKED_DRAWS, 1, parts.family.noise_size)).expand(-1, len(index), -1)
        shares = explained_shares(target.space.flatten(parts.family(batch).sample(common)))
        explained = dict(zip(target.space.names, shares.tolist(), strict=True))
    served = _within(count, corrected or alone, batch, noise)
    part = "held-out" if rows is dataset.test else "training"
    return EncoderReview(
        calibrations, omitted, explained, part, index[: len(served.flagged)].tolist(), served
    )


def _within(budget: int, answer: Answer, batch: Batch, noise: Noise) -> Answers:
    """For as many of the first rows as cost about what `budget` easy ones would, going by the first few."""

    def of(start: int, stop: int) -> Answers:
        return answer({name: tensor[start:stop] for name, tensor in batch.items()}, noise)

    first = of(0, _FEWEST_ROWS)
    cost = sum(1 if rung in ("none", "importance") else _DEAR for rung in first.correction)
    if (count := min(count_rows(batch), budget * _FEWEST_ROWS // cost)) <= _FEWEST_ROWS:
        return first
    pairs: Any = zip(first, of(_FEWEST_ROWS, count), strict=True)
    return Answers._make(
        torch.cat(pair) if isinstance(pair[0], Tensor) else pair[0] + pair[1] for pair in pairs
    )


def _possible_pairs(
    parts: Approximation, rows: Rows, count: int, noise: Noise
) -> tuple[Tensor, Batch] | None:
    """Without those of no density, as when a simulated class is not the one that its row is known to have."""
    if (pairs := fresh_pairs(parts.target, rows, count, noise)) is None or not len(pairs[0]):
        return None
    kept = parts.target.log_density(*pairs).isfinite()
    if kept.sum() < _FEWEST_ROWS:
        return None
    return pairs[0][kept], {name: tensor[kept] for name, tensor in pairs[1].items()}


def _calibration(
    parts: Approximation, truth: Tensor, batch: Batch, found: Answers, noise: Noise
) -> Calibration:
    """The answers may be for the first rows only."""
    target, count, draws = parts.target, len(found.points), found.points.transpose(0, 1)
    points, batch = (
        torch.cat([truth[None, :count], draws]),
        {name: item[:count] for name, item in batch.items()},
    )
    density = torch.cat([target.log_density(piece, batch) for piece in points.split(8)])
    values = torch.cat([target.space.flatten(points), density[..., None]], -1)
    ranks = fractional_ranks(values[0], values[1:], noise.uniform(values.shape[1:]))
    return Calibration([*target.space.names, "log density"], ranks.cpu())
