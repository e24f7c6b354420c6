"""How an encoder and its corrections do, on simulated rows and on real ones. The report and TensorBoard show it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain

import torch
from torch import Tensor

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.estimators.calibration import (
    distance_by_chance,
    distance_from_uniform,
    explained_shares,
    fractional_ranks,
)
from inclusive_vi.modelling.cost import WorkCounter
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.simulated import fresh_pairs
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.policy import POLICY
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.answers import Answers

FALSE_ALARMS = 0.01
RANKED_DRAWS, _COMMON_DRAWS, _FEWEST_ROWS = 63, 16, 16
_FIRST_ROWS, _GROWTH = 4, 6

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
        return distance_by_chance(len(self.ranks), len(self.names), FALSE_ALARMS)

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


class _Paced:
    """Answers for as many rows as some nominal seconds pay for, going by what those before them cost."""

    def __init__(self, answer: Answer, noise: Noise) -> None:
        self.answer, self.noise, self.work, self.rows = answer, noise, WorkCounter(), 0

    def affords(self, seconds: float) -> int:
        if not self.rows:
            return _FIRST_ROWS
        return int(self.rows * min(_GROWTH, seconds / self.work.seconds))

    def first_rows(self, batch: Batch, seconds: float) -> Answers:
        pieces, done, end = [], 0, self._spent + seconds
        while done < count_rows(batch) and (size := self.affords(end - self._spent)) >= _FIRST_ROWS:
            piece = {name: tensor[done : done + size] for name, tensor in batch.items()}
            with self.work:
                pieces.append(self.answer(piece, self.noise))
            done, self.rows = done + size, self.rows + count_rows(piece)
        fields = zip(*pieces, strict=True)
        return Answers._make(
            torch.cat(each) if torch.is_tensor(each[0]) else [*chain(*each)] for each in fields
        )

    @property
    def _spent(self) -> float:
        """A call of HMC costs seconds however few its rows, half of them in gradients, which are not counted."""
        return self.work.seconds + 2 * self.work.dispatch_seconds


@torch.no_grad()
def review_encoder(
    parts: Approximation, dataset: Dataset, alone: Answer, corrected: Answer | None, count: int, noise: Noise
) -> EncoderReview:
    """On up to `count` real rows and as many simulated ones: fewer where they are costly."""
    target, rows, seconds = parts.target, dataset.test or dataset.train, POLICY.review_seconds
    paced = {"none": _Paced(alone, noise)} | ({"auto": _Paced(corrected, noise)} if corrected else {})
    index, calibrations, explained = noise.permutation(rows.count)[:count], {}, {}
    served = paced.get("auto", paced["none"]).first_rows(batch := rows.take(index), seconds)
    omitted = ["The fit's correction is 'none', so no correction was tried here."] * (not corrected)
    if (pairs := _possible_pairs(parts, dataset.train, count, noise)) is None:
        omitted.append(
            "Calibration needs simulated rows, and this fit has too few or none. Give the model a simulate method, "
            "or fit it to ivi.data.Simulations."
        )
    else:
        for correct, each in paced.items():
            affordable = not each.rows or each.affords(seconds) >= _FEWEST_ROWS
            if affordable and len((found := each.first_rows(pairs[1], seconds)).points) >= _FEWEST_ROWS:
                calibrations[correct] = _calibration(parts, *pairs, found, noise)
            else:
                omitted.append(f"The answers of correct='{correct}' cost too much to be calibrated here.")
    if len(index) > 1:
        common = noise.normal((_COMMON_DRAWS, 1, parts.family.noise_size)).expand(-1, len(index), -1)
        shares = explained_shares(target.space.flatten(parts.family(batch).sample(common)))
        explained = dict(zip(target.space.names, shares.tolist(), strict=True))
    part = "held-out" if rows is dataset.test else "training"
    return EncoderReview(calibrations, omitted, explained, part, index[: len(served.points)].tolist(), served)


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
