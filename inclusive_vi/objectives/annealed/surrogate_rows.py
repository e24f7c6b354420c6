"""Ways to choose the weighted rows that stand for a table. Each reads it in chunks, twice at most."""

from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor

from inclusive_vi.families.density import Density
from inclusive_vi.modelling.row_samples import cluster
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.randomness import Noise

#: How much more than another each row of a batch deserves to be chosen: (rows,), about 1 on average.
Importance = Callable[[Batch], Tensor]

_CHUNK_ROWS = 2**13
_MOST_CLASSES = 32
_RESERVED_SHARE = 0.25  # of the surrogate, divided evenly among classes, however rare


def count_classes(rows: Rows, name: str) -> dict[float, int]:
    """How many rows have each value of the observation; nothing unless those are a few whole numbers."""
    counts: Counter[float] = Counter()
    for batch in rows.chunks(_CHUNK_ROWS):
        if name not in batch or batch[name].numel() != len(batch[name]):
            return {}
        values, found = batch[name].double().unique(return_counts=True)
        counts.update(dict(zip(values.tolist(), found.tolist(), strict=True)))
        if len(counts) > _MOST_CLASSES or (values != values.round()).any():
            return {}
    return dict(counts)


def sample_rows(
    rows: Rows,
    count: int,
    observed: str,
    classes: dict[float, int],
    importance: Importance | None,
    noise: Noise,
) -> tuple[Batch, Tensor]:
    """Distinct rows, and weights that make their sum unbiased: priority sampling (Duffield et al., 2007)."""
    if count >= rows.count:
        return rows.take(), torch.ones(rows.count, dtype=rows.dtype, device=rows.device)
    index, seen = torch.zeros(0, dtype=torch.long), 0
    scores = priorities = torch.zeros(0, dtype=torch.float64)
    for batch in rows.chunks(_CHUNK_ROWS):
        size = count_rows(batch)
        score = importance(batch).double().cpu() if importance else torch.ones(size, dtype=torch.float64)
        for value, members in classes.items():
            floor = _RESERVED_SHARE / len(classes) * rows.count / members
            score = torch.where(batch[observed].flatten().cpu() == value, score.clamp_min(floor), score)
        index, seen = torch.cat([index, seen + torch.arange(size)]), seen + size
        scores = torch.cat([scores, score])
        priorities = torch.cat([priorities, score / (1 - noise.uniform((size,)).double().cpu())])
        priorities, kept = priorities.topk(min(count + 1, len(priorities)))
        index, scores = index[kept], scores[kept]
    weights = (priorities[count] / scores[:count]).clamp_min(1.0)
    return rows.take(index[:count]), weights.to(rows.device, rows.dtype)


def sensitivity(
    target: Target, base: Density, white: Tensor, rows: Rows, curved: bool, noise: Noise
) -> Importance:
    """How much a row's log likelihood varies over the base (after Campbell and Broderick, 2019).

    With `curved`, the linear part is left out, since an anchor supplies it.
    """
    points = base.sample(white)
    centre = points.mean(0, keepdim=True)
    points = torch.cat([centre, points, 2 * centre - points])

    def variation(batch: Batch) -> Tensor:
        middle, forth, back = target.log_likelihood(points, batch).split([1, len(white), len(white)])
        change = forth + back - 2 * middle if curved else forth - back
        return change.square().mean(0).sqrt().nan_to_num(0.0, 0.0)

    usual = variation(rows.take(noise.integers(rows.count, (_CHUNK_ROWS,)))).mean().clamp_min(1e-30)
    return lambda batch: 0.1 + variation(batch) / usual


def centre_rows(rows: Rows, count: int, noise: Noise) -> tuple[Batch, Tensor]:
    """k-means centres as "x", the rest from each one's nearest row, and the clusters' sizes."""
    centres, sample, membership = cluster(rows, count, noise)
    nearest = torch.cdist(centres.flatten(1), sample["x"].flatten(1).to(centres.dtype)).argmin(1)
    chosen = {name: tensor[nearest] for name, tensor in sample.items()} | {"x": centres}
    return chosen, membership.bincount(minlength=count).clamp_min(1).to(centres.dtype)


def with_both_labels(target: Target, centre: Tensor, chosen: Batch, weights: Tensor) -> tuple[Batch, Tensor]:
    """Each row with label 0 and with label 1, its weight split as the model at `centre` expects."""
    name = target.model.observed
    doubled = {key: torch.cat([tensor, tensor]) for key, tensor in chosen.items()}
    doubled[name] = torch.cat([torch.zeros_like(chosen[name]), torch.ones_like(chosen[name])])
    chances = target.log_likelihood(centre[None], doubled).view(2, -1).softmax(0).nan_to_num(0.5)
    return doubled, (chances.clamp_min(1e-3) * weights).flatten()
