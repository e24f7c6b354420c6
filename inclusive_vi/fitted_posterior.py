"""The `Posterior` that users hold. It alone knows the fit, its storage and its report."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, nn

from inclusive_vi import progress
from inclusive_vi.checks.verdict import Diagnostics
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.devices import DeviceLike, choose_device
from inclusive_vi.estimators.evidence import Evidence
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.contrasts import contrast
from inclusive_vi.posterior.expectations import Expectation
from inclusive_vi.posterior.fit import Fit, TrainingRecord
from inclusive_vi.posterior.prediction import with_groups
from inclusive_vi.storage.records import save
from inclusive_vi.structures.by_structure import base_fit, fit_on, make_fit
from inclusive_vi.torch_internals.thread_state import restoring_state_in_methods

if TYPE_CHECKING:
    import pandas as pd


@restoring_state_in_methods
class Posterior:
    """Draws, summaries, the evidence, diagnostics and predictions. `ivi.fit` and `ivi.load` make one."""

    def __init__(
        self,
        approximation: Approximation,
        dataset: Dataset,
        record: TrainingRecord,
        seed: int,
        correction: str,
    ) -> None:
        self.fitted = make_fit(approximation, dataset, record, seed, correction)

    @classmethod
    def _of(cls, fit: Fit) -> Posterior:
        posterior = cls.__new__(cls)
        posterior.fitted = fit
        return posterior

    @property
    def model(self) -> Model:
        """The model, with its learned parameters."""
        return self.fitted.model

    def sample(self, count: int = 1000, *, correct: bool = True, seed: int | None = None) -> Values:
        """Draws of each latent in its own support, (count, *shape).

        Args:
            count: How many.
            correct: False gives the approximation's own draws.
            seed: The same seed gives the same draws. Without one, each call gives others.
        """
        return self.fitted.sample(count, correct=correct, seed=seed)

    def sample_rows(self, new_data: Any = None, count: int = 1000, **options: Any) -> Values:
        """Draws of the given rows' own latents, (count, rows, *shape), with any shared ones that they go with."""
        return self.fitted.sample_rows(new_data, count, **options)

    def sample_predictive(
        self, new_data: Any = None, count: int = 1000, *, seed: int | None = None
    ) -> np.ndarray:
        """Posterior predictive draws, (count, rows, *shape), in the table's units or as its classes' labels.

        Each is a new outcome for every row from one draw of the latents, so sums over rows are draws too.

        Args:
            new_data: Rows, as for `predict`. By default the training rows.
            count: How many.
            seed: The same seed gives the same draws. Without one, each call gives others.
        """
        return self.fitted.sample_predictive(new_data, count, seed)

    def summary(
        self,
        function: Callable[[Values], Any] | None = None,
        *,
        original_units: bool = False,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """mean, sd, q05, q50, q95 and mcse (the mean's Monte Carlo error) of each latent's entries.

        Args:
            function: Summarise what this makes of one draw instead: a tensor, or a dict of them by name, as
                in `lambda z: {"odds ratio": z["beta"][1].exp()}`.
            original_units: Give a regression's coefficients per unit of the table's own columns, rather than
                per sd of them.
            interval: The probability between the outer quantiles. 0.95 gives the columns q02.5 and q97.5.
        """
        return self.fitted.summary(function, original_units=original_units, interval=interval)

    def evidence(self) -> Evidence:
        """The log evidence, with its error and its bounds."""
        return self.fitted.evidence()

    def diagnostics(self) -> Diagnostics:
        """Whether the answer can be trusted, and why."""
        return self.fitted.diagnostics()

    def metrics(self) -> dict[str, Any]:
        """What `metrics.json` holds. A figure that is not finite is None."""
        return self.fitted.metrics()

    def base(self) -> Posterior:
        """After DAIS, the family that its trajectories start from, as a posterior. Otherwise this one."""
        return self if (base := base_fit(self.fitted)) is self.fitted else self._of(base)

    def expect(self, function: Callable[[Values], Tensor]) -> Expectation:
        """The posterior mean of a function of one draw, as `.value` and `.standard_error`."""
        return self.fitted.expect(function)

    def predict(
        self, new_data: Any = None, *, device: DeviceLike | None = None, **options: Any
    ) -> pd.DataFrame:
        """One row for each new row, in order, after the training preprocessing.

        Args:
            new_data: A file, a `Table`, a DataFrame or a dict of arrays.
            device: Where to compute, if not where the posterior is. The posterior itself does not move.
            options: `draws=N` adds N columns of posterior predictive draws or, where latents are per-row, of
                those latents, which also take `correct` (best as "auto") and `proposals`.
                A time series takes `horizon`.
                With shared latents, `of="mean"` gives the expected outcome, with no noise, and `interval` is as
                for `summary`. For a formula, `groups="none"` is for a typical group, whose effects are zero.
        """
        import pandas as pd

        with progress.watching(None):
            return pd.concat(self.predict_chunks(new_data, device=device, **options), ignore_index=True)

    def predict_chunks(
        self, new_data: Any = None, *, device: DeviceLike | None = None, **options: Any
    ) -> Iterator[pd.DataFrame]:
        """`predict` a piece at a time, in memory that does not grow with the data."""
        fit = self.fitted if device is None else fit_on(choose_device(device), self.fitted)
        return with_groups(fit, options.pop("groups", "own")).predict_chunks(new_data, **options)

    def score(self, new_data: Any) -> pd.DataFrame:
        """Each new unit's `log_evidence` and its `log_evidence_error`, where units have latents of their own.

        It is by importance sampling, or by annealing where the weights are too uneven. A unit that scores far below
        the others is unlike the training data.
        """
        import pandas as pd

        with progress.watching(None):
            return pd.concat(self.fitted.score_chunks(new_data), ignore_index=True)

    def contrast(
        self,
        column: str,
        values: Sequence[Any],
        by: str | Sequence[str] | None = None,
        *,
        ratio: bool = False,
        data: Any = None,
        groups: str = "own",
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """How the expected outcome, averaged over rows, changes as they are all given another value of one column.

        Its rows are like a summary's. For classes and successes, the expected outcome is a chance.

        Args:
            column: A column of the table that the model uses.
            values: Two or more. Each of the others is set against the first.
            by: Columns within whose values to average, rather than over all rows.
            ratio: The ratio of the averages, rather than their difference.
            data: The rows to average over, as for `predict`. By default the training rows.
            groups: As for `predict`.
            interval: As for `summary`.
        """
        return contrast(self.fitted, column, values, by, data, ratio, groups, interval)

    def encoder(self) -> nn.Module:
        """For per-row latents: a copy of the encoder as a plain module, which `torch.export` accepts.

        It takes preprocessed rows, as one tensor or, if it reads several, as a dict. It returns the mean and
        the sd of their latents under q, each (rows, entries), with no correction and no check.
        """
        return self.fitted.encoder()

    def pictures(self) -> list[Picture]:
        """What the model wants shown, as plain numbers."""
        return self.fitted.pictures()

    def to_arviz(self) -> Any:
        """For `az.summary`, `az.loo` and the rest. It needs the `arviz` extra."""
        from inclusive_vi.report.arviz_export import to_arviz

        return to_arviz(self.fitted)

    def plot(self) -> Any:
        """A matplotlib figure of the intervals and marginals."""
        from inclusive_vi.report.plots import plot_fit  # matplotlib is slow to import

        return plot_fit(self.fitted)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from inclusive_vi.report.page import write_report

        write_report(self.fitted, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `ivi.load`. It holds no code, and no rows but those that a model keeps itself."""
        self.fitted.analyse()
        save(self.fitted, path)

    def __repr__(self) -> str:
        parts = self.fitted.approximation
        names = ", ".join(type(part).__name__ for part in (self.model, parts.family, parts.objective))
        return (
            f"Posterior({names}; {self.diagnostics().verdict if self.fitted.results else 'not yet analysed'})"
        )
