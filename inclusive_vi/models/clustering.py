"""k-means centres of a table's features."""

import warnings

import torch
from torch import Tensor

from inclusive_vi.models.rows import Batch, Rows
from inclusive_vi.randomness import Noise

_MOST_ROWS = 20_000


def cluster(rows: Rows, count: int, noise: Noise) -> tuple[Tensor, Batch, Tensor]:
    """Centres of "x", the sample of rows that gave them, and each sampled row's centre."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    most = max(_MOST_ROWS, 4 * count)
    sample = rows.take(
        noise.integers(rows.count, (most,)).sort().values if rows.count > most else slice(None)
    )
    features = sample["x"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct rows than centres: some repeat
        means = KMeans(count, n_init=1, max_iter=20, random_state=int(noise.integers(2**31, ())))
        means.fit(features.flatten(1).double().cpu().numpy())
    centres = torch.as_tensor(means.cluster_centers_, dtype=rows.dtype, device=rows.device)
    return (
        centres.view(count, *features.shape[1:]),
        sample,
        torch.as_tensor(means.labels_, device=rows.device).long(),
    )
