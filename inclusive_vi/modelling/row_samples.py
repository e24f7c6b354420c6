"""Small stand-ins for a table: a sample of its rows, or k-means centres of its features."""

import torch
from torch import Tensor

from inclusive_vi.errors import ignoring_warnings
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.randomness import Noise

_MOST_ROWS, _FIRST_ROWS = 20_000, 2**13
_MANY_GROUPS = 50


def subsample(rows: Rows, most: int, noise: Noise) -> Rows:
    """The rows themselves or, if they are more than `most`, that many drawn with replacement."""
    if rows.count <= most:
        return rows
    sample = Rows(rows.take(noise.integers(rows.count, (most,)).sort().values))
    sample.dtype, sample.device = rows.dtype, rows.device
    return sample


def has_many_groups(rows: Rows, observed: str) -> bool:
    """Whether a column of codes sorts the rows into so many groups that no small sample can stand for them all."""
    sample = rows.take(torch.arange(0, rows.count, 1 + rows.count // _FIRST_ROWS))
    return any(
        name != observed
        and values.ndim == 1
        and not values.is_floating_point()
        and len(values.unique()) >= _MANY_GROUPS
        for name, values in sample.items()
    )


def first_rows(rows: Rows, separable: bool) -> Batch:
    """Enough to show a fault of a model, or all of them where its likelihood cannot be split."""
    return rows.take(slice(0, _FIRST_ROWS) if separable else slice(None))


def cluster(rows: Rows, count: int, noise: Noise) -> tuple[Tensor, Batch, Tensor]:
    """Centres of "x", the sample of rows that gave them, and each sampled row's centre."""
    from sklearn.cluster import KMeans

    sample = subsample(rows, max(_MOST_ROWS, 4 * count), noise).take()
    features = sample["x"]
    with ignoring_warnings("Number of distinct clusters"):  # fewer distinct rows than centres: some repeat
        means = KMeans(count, n_init=1, max_iter=20, random_state=int(noise.integers(2**31, ())))
        means.fit(features.flatten(1).double().cpu().numpy())
    centres = torch.as_tensor(means.cluster_centers_, dtype=rows.dtype, device=rows.device)
    return (
        centres.view(count, *features.shape[1:]),
        sample,
        torch.as_tensor(means.labels_, device=rows.device).long(),
    )
