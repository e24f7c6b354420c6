"""The result of a fit: what every kind of posterior offers."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.verdict import Diagnostics
from inclusive_vi.data.convert import new_batches
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.table import Table
from inclusive_vi.errors import InclusiveVIError, require_at_least, warn
from inclusive_vi.estimators.evidence import Evidence
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.overrides.operations import outside_inference_mode
from inclusive_vi.modelling.padding import MASK, mask_for
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.encoder_review import EncoderReview
from inclusive_vi.posterior.expectations import Expectation
from inclusive_vi.posterior.predictive_draws import as_in_table, beside_outcome
from inclusive_vi.randomness import Noise

if TYPE_CHECKING:
    import pandas as pd

#: A user's function of one draw, which gives a tensor or a dict of them.
Derived = Callable[[Values], Any]


@dataclass
class TrainingRecord:
    """How training went. Each entry of `history` holds "update" and the mean statistics since the last."""

    updates: int = 0
    converged: bool = False
    skipped: int = 0
    notes: list[str] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)


@dataclass
class Preview:
    """A cheap look at a fit in progress, for TensorBoard."""

    scalars: dict[str, float] = field(default_factory=dict)
    histograms: dict[str, Tensor] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)


class Fit:
    """What a `Posterior` holds, and what training, storage and the report work on.

    Each structure of model has a subclass. What `_analyse` returns is stored, so it holds only plain data and
    tensors; the training rows are not stored.
    """

    #: How many new rows `predict` takes at once.
    chunk_rows = 1024
    #: The options of `predict` that advice should name.
    usual_options: Mapping[str, Any] = {}
    #: What "estimates", or a figure of `metrics`, means for this kind of fit, where that is not the usual.
    meanings: Mapping[str, str] = {}

    def __init__(
        self,
        approximation: Approximation,
        dataset: Dataset,
        record: TrainingRecord,
        seed: int,
        correction: str,
    ) -> None:
        self.approximation, self.dataset, self.record = approximation, dataset, record
        self.seed, self.correction = seed, correction
        self.target = approximation.target
        self.results: dict[str, Any] = {}
        self._requests = 0

    @property
    def model(self) -> Model:
        return self.target.model

    @outside_inference_mode()  # correction takes gradients
    def sample(self, count: int = 1000, *, correct: bool = True, seed: int | None = None) -> Values:
        require_at_least(1, count=count)
        with torch.no_grad():
            # "none" is how `fit` and `predict` spell it.
            return self._sample(count, bool(correct) and correct != "none", self._request_noise(seed))

    def sample_rows(self, new_data: Any, count: int) -> Values:
        raise InclusiveVIError("sample_rows is for latents that each row has its own of. Use sample.")

    def sample_predictive(self, new_data: Any, count: int, seed: int | None) -> np.ndarray:
        require_at_least(1, count=count)
        if new_data is not None:
            batches: Iterable[Batch] = (batch for _, batch in self._new_batches(new_data))
        elif self.has_data and (rows := self.dataset.train).count:
            batches = rows.chunks(self.chunk_rows if self.target.separable else rows.count)
        else:
            raise InclusiveVIError(
                "sample_predictive needs rows: pass them, or use ivi.load(path, data=...)."
            )
        noise = self._request_noise(seed, "predictive")
        start = int(noise.integers(2**31, ()))
        with torch.no_grad():
            drawn = torch.cat([self.simulate(batch, count, noise, start) for batch in batches], 1)
        return as_in_table(self.target, self.dataset.layout, drawn)

    def simulate(self, batch: Batch, count: int, noise: Noise, start: int = 0) -> Tensor:
        """New observations, (count, rows, ...). Calls with one `start` use the same draws of shared latents."""
        raise InclusiveVIError("A time series has no rows to draw anew. Forecast with predict(horizon=...).")

    def summary(
        self, function: Derived | None = None, *, original_units: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        raise NotImplementedError

    def estimates(self) -> pd.DataFrame:
        """The rows of the summary that the console and the report show."""
        return self.summary()

    def draw_axes(self) -> dict[str, list[str] | None]:
        """By name, the first axes of every latent in a draw of `sample`, with any labels."""
        return {}

    @cached_property
    def review(self) -> EncoderReview | None:
        """None unless q is an encoder."""
        return None

    def encoder(self) -> torch.nn.Module:
        raise InclusiveVIError(
            "encoder is for models whose latents are all per-row, and this one's are not. Use sample."
        )

    def evidence(self) -> Evidence:
        return Evidence(**self.analysed["evidence"])

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(**self.analysed["diagnostics"])

    def expect(self, function: Callable[[Values], Tensor]) -> Expectation:
        raise InclusiveVIError("expect is for shared latents. Average over posterior.sample() instead.")

    def predict_chunks(self, new_data: Any = None, **options: Any) -> Iterator[pd.DataFrame]:
        return self._frames(new_data, "predict", partial(self._predict, **options))

    def score_chunks(self, new_data: Any) -> Iterator[pd.DataFrame]:
        """Each new unit's log evidence, with its error."""
        raise InclusiveVIError("score is for units with latents of their own. Use predict, or hold rows out.")

    def _frames(
        self, new_data: Any, purpose: str, columns: Callable[[Batch, Noise], dict[str, Any]]
    ) -> Iterator[pd.DataFrame]:
        """A table for each batch of new rows: their ids, and these columns."""
        import pandas as pd

        if new_data is None:
            raise InclusiveVIError(f"{purpose} needs new rows: a file, a DataFrame or a dict of arrays.")
        done = 0
        for number, (identity, batch) in enumerate(self._new_batches(new_data)):
            with torch.no_grad():
                frame = pd.DataFrame(columns(batch, self.noise(purpose, number)))
            progress.stage(f"{(done := done + len(frame)):,} rows done")
            yield pd.concat([identity.reset_index(drop=True), frame], axis=1)

    def metrics(self) -> dict[str, Any]:
        evidence, diagnostics = self.evidence(), self.diagnostics()
        figures = {
            "log_evidence": evidence.estimate,
            "log_evidence_error": evidence.standard_error,
            "log_evidence_reliable": evidence.reliable,
            "elbo": evidence.lower,
            "elbo_error": evidence.lower_error,
            "cubo": evidence.upper,
            "cubo_order": evidence.order,
            "cubo_error": evidence.upper_error,
            "cubo_supported": evidence.upper_supported,
            **asdict(diagnostics),
            "updates": self.record.updates,
            "skipped_updates": self.record.skipped,
            "converged": self.record.converged,
            **self.approximation.objective.figures(),
            **self.analysed.get("metrics", {}),
        }
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in figures.items()
        }

    @outside_inference_mode()
    def analyse(self) -> None:
        """Correct and diagnose, once."""
        if self.results:
            return
        with torch.no_grad():
            results = self._analyse()
        notes = list(self.record.notes)
        if self.record.skipped:
            notes.append(f"{self.record.skipped:,} updates were not finite, and were skipped.")
        if complaint := self.approximation.objective.complaint():
            warn(complaint)
            notes.append(complaint)
        results["diagnostics"]["messages"] += notes
        results["diagnostics"]["notes"] += notes
        self.results = results | {"observations": self.observations_digest()}

    @property
    def analysed(self) -> dict[str, Any]:
        self.analyse()
        return self.results

    @property
    def has_data(self) -> bool:
        """Whether the training rows, if there were any, are at hand."""
        return self.dataset.train.count == self.target.schema.rows

    def observations_digest(self) -> str | None:
        """Identifies what the evidence is the probability of. None if those rows are not at hand.

        Features are left out, since models may differ in them, unless the model does not say what it observes.
        """
        rows, shapes = self.dataset.train, self.target.schema.shapes
        if not rows.count:
            return None
        names = [self.model.observed] if self.model.observed in shapes else sorted(shapes)
        beside = ("weights", "censored", "upper")
        names += [
            name for name in beside if beside_outcome(self.dataset.layout, rows.tensors, name) is not None
        ]
        units = getattr(self.dataset.layout, "target_scale", 1.0)
        digest = hashlib.blake2b(f"{rows.count} {units:.6g}".encode(), digest_size=16)
        for batch in rows.chunks(2**13):
            for name in names:  # in single precision, which fits of either dtype share
                digest.update(batch[name].to("cpu", torch.float32).numpy().tobytes())
        return digest.hexdigest()

    def require_unchanged(self, stored: int, density_changed: bool = False) -> None:
        """Before draws are added to the `stored` ones. A user's tensors and closures may have changed since."""
        before = self.results.get("observations") if self.dataset.train.repeatable else None
        if density_changed or (before is not None and before != self.observations_digest()):
            raise InclusiveVIError(
                "The data or the model has changed since the fit, so further draws would be of another posterior. "
                f"Ask for at most the {stored:,} that were kept, or fit again."
            )

    def noise(self, *keys: int | str) -> Noise:
        return self.approximation.noise(self.seed, "posterior", *keys)

    def preview(self) -> Preview:
        """Scalars are named as in `metrics`: "log_evidence", "elbo", "cubo", "pareto_k"."""
        raise NotImplementedError

    def score_rows(self, batch: Batch) -> tuple[Tensor, Tensor | None] | None:
        """For held-out rows: each one's log predictive density and, if there is one, its predictive mean.

        It uses corrected draws once `analyse` has run, and cheaper ones before. None if it has no meaning.
        """
        return None

    def pictures(self) -> list[Picture]:
        return []

    def reading_options(self, new_data: Any) -> Table:
        """Without the fit's own codes for a missing cell, a -999 would be taken for a measurement."""
        table = new_data if isinstance(new_data, Table) else Table()
        codes = getattr(self.dataset, "table", {}).get("missing_values")
        return replace(table, missing_values=codes) if table.missing_values is None else table

    def _new_batches(self, new_data: Any) -> Iterator[tuple[pd.DataFrame, Batch]]:
        source = new_data.path if isinstance(new_data, Table) else new_data
        options = self.reading_options(new_data)
        for identity, tensors in new_batches(
            source, self.dataset.layout, self.chunk_rows, options, self.target.schema
        ):
            yield identity, self._checked(tensors)

    def _request_noise(self, seed: int | None, *keys: str) -> Noise:
        """The same for the same seed; without one, different on each call."""
        self._requests += 1
        return self.noise(*keys, *(("request", self._requests) if seed is None else ("seed", seed)))

    def _checked(self, tensors: Batch) -> Batch:
        shapes = self.target.schema.shapes
        optional = {self.model.observed, *(latent.observed for latent in self.target.latents.values())}
        if missing := [name for name in shapes if name not in tensors and name not in optional]:
            raise InclusiveVIError(
                f"The new data lacks {', '.join(map(repr, missing))}, which the model was fitted with."
            )
        if self.target.schema.padded and mask_for(tensors, MASK) is None:
            raise InclusiveVIError("The new 'mask' must be boolean, (units, longest), as it was in training.")
        for name in [name for name in tensors if name in shapes]:
            wanted, found = self.target.schema.shape_in(tensors, name), tuple(tensors[name].shape[1:])
            if found != wanted:
                raise InclusiveVIError(
                    f"A row of '{name}' had shape {wanted} in training, but has {found} here."
                )
        rows = Rows(tensors)
        rows.dtype, rows.device = self.approximation.dtype, self.approximation.device
        batch = rows.take()
        self.model.check(batch)
        return batch

    def _analyse(self) -> dict[str, Any]:
        """At least "evidence" and "diagnostics", as `asdict` gives them; optionally further "metrics"."""
        raise NotImplementedError

    def _sample(self, count: int, correct: bool, noise: Noise) -> Values:
        raise NotImplementedError

    def _predict(self, batch: Batch, noise: Noise, **options: Any) -> dict[str, Any]:
        """Named columns with one entry for each row."""
        raise NotImplementedError
