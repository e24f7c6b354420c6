"""Error and log predictive density on held-out rows."""

import math
from itertools import islice

import torch
from torchmetrics import MeanMetric, MeanSquaredError
from torchmetrics.classification import BinaryAccuracy

from inclusive_vi.posterior.fit import Fit


@torch.no_grad()
def held_out_metrics(fit: Fit, most_chunks: int | None = None) -> dict[str, float]:
    """ "test_log_likelihood" for each row, with "test_error" for two classes or else "test_rmse".

    All are in the table's own units. It is empty where the posterior cannot score rows.
    """
    rows, observed, parts = fit.dataset.test, fit.model.observed, fit.approximation
    if rows is None:
        return {}
    scale = getattr(fit.dataset.layout, "target_scale", 1.0)
    # One process scores all the rows, so there is nothing to gather.
    density = (
        MeanMetric(nan_strategy="disable", sync_on_compute=False).set_dtype(parts.dtype).to(parts.device)
    )
    error = MeanSquaredError(squared=False, sync_on_compute=False).set_dtype(parts.dtype).to(parts.device)
    accuracy = BinaryAccuracy(validate_args=False, sync_on_compute=False).to(parts.device)
    binary = _is_binary(fit)
    size = rows.count if fit.target.structure.in_time else fit.chunk_rows
    for batch in islice(rows.chunks(size), most_chunks):
        if (scores := fit.score_rows(batch)) is None:
            return {}
        log_density, mean = scores
        density.update(log_density)
        if mean is not None and binary:
            accuracy.update((mean > 0.5).long(), batch[observed].long())
        elif mean is not None and not mean.isnan().all():  # several classes have no mean
            error.update(mean.flatten(), batch[observed].to(mean.dtype).flatten())
    metrics = {"test_log_likelihood": float(density.compute()) - math.log(scale)}
    if accuracy.update_called:
        metrics["test_error"] = 1 - float(accuracy.compute())
    if error.update_called:
        metrics["test_rmse"] = scale * float(error.compute())
    return metrics


def _is_binary(fit: Fit) -> bool:
    values = fit.dataset.train.take(slice(0, 4096)).get(fit.model.observed)
    return values is not None and bool(((values == 0) | (values == 1)).all())
