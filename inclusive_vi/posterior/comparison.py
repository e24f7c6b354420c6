"""Ranking fitted models by their evidence."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import torch

from inclusive_vi.errors import InclusiveVIError, warn

if TYPE_CHECKING:
    import pandas as pd

    from inclusive_vi.posterior.posterior import Posterior

_ROWS_PER_CHUNK = 2**13


def compare(
    posteriors: Mapping[str, Posterior] | Sequence[Posterior] | Posterior, *more: Posterior
) -> pd.DataFrame:
    """Rank fits of the same observations by log evidence, best first.

    `difference` is the log Bayes factor against the best. `low` and `high` are `Evidence.interval`, and
    `overlaps` names the fits whose intervals meet this one's: the order among those is not settled.

    Args:
        posteriors: A dict from names to fits; or fits, in a list or one by one, named after their models.
    """
    import pandas as pd

    fits = _named(posteriors, more)
    _require_same_observations(fits)
    if tuned := [name for name, fit in fits.items() if fit.target.learns]:
        warn(f"The evidence of {', '.join(tuned)} is maximised over learned parameters, which flatters it.")
    found = {name: fit.evidence() for name, fit in fits.items()}
    ranked = sorted(found, key=lambda name: (math.isnan(found[name].estimate), -found[name].estimate))
    rows = []
    for name in ranked:
        evidence, (low, high) = found[name], found[name].interval
        met = [
            other for other in ranked if found[other].interval[0] <= high and low <= found[other].interval[1]
        ]
        rows.append(
            {
                "log_evidence": evidence.estimate,
                "standard_error": evidence.standard_error,
                "difference": evidence.estimate - found[ranked[0]].estimate,
                "low": low,
                "high": high,
                "overlaps": [other for other in met if other != name],
                "reliable": evidence.reliable,
                "elbo": evidence.lower,
                "cubo": evidence.upper,
                "cubo_supported": evidence.upper_supported,
            }
        )
    return pd.DataFrame(rows, index=pd.Index(ranked, name="name"))


def observations_digest(posterior: Posterior) -> str | None:
    """Identifies what the evidence is the probability of. None if those rows are not at hand.

    Features are left out, since models may differ in them, unless the model does not say what it observes.
    """
    rows, shapes = posterior.dataset.train, posterior.target.schema.shapes
    if not rows.count:
        return None
    names = [posterior.model.observed] if posterior.model.observed in shapes else sorted(shapes)
    units = getattr(posterior.dataset.layout, "target_scale", 1.0)
    digest = hashlib.blake2b(f"{rows.count} {units:.6g}".encode(), digest_size=16)
    for batch in rows.chunks(_ROWS_PER_CHUNK):
        for name in names:  # in single precision, which fits of either dtype share
            digest.update(batch[name].to("cpu", torch.float32).numpy().tobytes())
    return digest.hexdigest()


def _named(given: object, more: Sequence[object]) -> dict[str, Posterior]:
    from inclusive_vi.posterior.posterior import Posterior

    labelled = list(given.items()) if isinstance(given, Mapping) else []
    plain = [] if isinstance(given, Mapping) else given if isinstance(given, list | tuple) else [given]
    fits: dict[str, Posterior] = {}
    for position, (label, fit) in enumerate([*labelled, *((None, fit) for fit in (*plain, *more))], start=1):
        if not isinstance(fit, Posterior):
            raise InclusiveVIError(
                f"compare takes what ivi.fit or ivi.load returns, not {type(fit).__name__}."
            )
        name = type(fit.model).__name__ if label is None else str(label)
        fits[f"{name} ({position})" if name in fits else name] = fit
    if len(fits) < 2:
        raise InclusiveVIError(
            "compare needs two fits or more, as in ivi.compare({'a': first, 'b': second})."
        )
    return fits


def _require_same_observations(fits: dict[str, Posterior]) -> None:
    digests = {
        name: fit.analysed.get("observations") or observations_digest(fit) for name, fit in fits.items()
    }
    known = [name for name, digest in digests.items() if digest]
    counted = [name for name, fit in fits.items() if fit.target.schema.rows]
    rows = {name: fits[name].target.schema.rows for name in counted}
    for names, marks in ((counted, rows), (known, digests)):
        if other := next((name for name in names if marks[name] != marks[names[0]]), None):
            raise InclusiveVIError(
                f"{names[0]} ({rows[names[0]]:,} rows) and {other} ({rows[other]:,} rows) were fitted to "
                "different observations, so their evidences cannot be compared. Use the same rows in the "
                "same order, with the same split and the same standardise_target. A model of your own names "
                "its observations in its attribute `observed`."
            )
    if unknown := [name for name in fits if name not in known]:
        warn(
            f"The data of {', '.join(unknown)} is out of sight. The ranking holds only if all fits describe "
            "the same observations, and each log density keeps its normalising constants."
        )
