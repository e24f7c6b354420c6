"""Error and log predictive density on held-out rows."""

from itertools import islice
from typing import cast

import torch
from torchmetrics import MeanMetric, MeanSquaredError, Metric

from inclusive_vi.modelling.padding import mask_for
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.series.spans import Spans
from inclusive_vi.posterior.fit import Fit


class HeldOutScores(torch.nn.ModuleDict):
    """The metrics "log_likelihood" for each row, and "error" for classes or else "rmse".

    Series also have "log_likelihood_per_step". All are in the table's own units.
    With `shared`, they are of the rows of all processes.
    """

    def __init__(self, fit: Fit, *, shared: bool = False) -> None:
        metrics = {
            "log_likelihood": MeanMetric(nan_strategy="disable", sync_on_compute=shared),
            "log_likelihood_per_step": MeanMetric(nan_strategy="disable", sync_on_compute=shared),
            "error": MeanMetric(nan_strategy="disable", sync_on_compute=shared),
            "rmse": MeanSquaredError(squared=False, sync_on_compute=shared),
        }
        parts = fit.approximation
        super().__init__(
            {name: item.set_dtype(parts.dtype).to(parts.device) for name, item in metrics.items()}
        )
        self.scale = getattr(fit.dataset.layout, "target_scale", 1.0)
        self.observed, self.train_rows = fit.model.observed, fit.dataset.train
        self.in_time, self.padded = fit.model.sequential, bool(fit.target.schema.padded)
        self.binary: bool | None = None

    def add(self, batch: Batch, log_density: torch.Tensor, mean: torch.Tensor | None) -> None:
        """With what `Fit.score_rows` gave."""
        observed, mask = batch.get(self.observed), mask_for(batch, self.observed) if self.padded else None
        places = 1 if mask is None else mask.sum(1)
        self.metric("log_likelihood").update(log_density - places * log_density.new_tensor(self.scale).log())
        if self.in_time:
            steps = Spans(batch).observed_steps  # MeanMetric ignores weights once its check for NaN is off
            self.metric("log_likelihood_per_step").update((log_density / steps).repeat_interleave(steps))
        if mean is None or observed is None:
            return
        if mask is not None:
            mean, observed = mean[mask], observed[mask]
        if mean.ndim > observed.ndim:  # each class's chance
            self.metric("error").update((mean.argmax(-1) != observed).to(mean.dtype))
            return
        if self.binary is None:
            values = next(self.train_rows.chunks(4096), batch)[self.observed]
            self.binary = bool(((values == 0) | (values == 1)).all())
        if self.binary:
            self.metric("error").update(((mean > 0.5) != observed.bool()).to(mean.dtype))
        elif not (len(mean) and mean.isnan().all()):  # a Cauchy has no mean
            self.metric("rmse").update(
                self.scale * mean.flatten(), self.scale * observed.to(mean.dtype).flatten()
            )

    def metric(self, name: str) -> Metric:
        return cast(Metric, self[name])

    def used(self) -> dict[str, Metric]:
        return {name: self.metric(name) for name in self if self.metric(name).update_called}


@torch.no_grad()
def held_out_metrics(fit: Fit, most_chunks: int | None = None) -> dict[str, float]:
    """The `HeldOutScores` of the held-out rows, named "test_...". It is empty where rows cannot be scored."""
    rows = fit.dataset.test
    if rows is None:
        return {}
    metrics = HeldOutScores(fit)
    for batch in islice(rows.chunks(fit.chunk_rows), most_chunks):
        if (scores := fit.score_rows(batch)) is None:
            return {}
        metrics.add(batch, *scores)
    return {f"test_{name}": float(metric.compute()) for name, metric in metrics.used().items()}
