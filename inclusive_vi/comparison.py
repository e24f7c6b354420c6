"""Ranking fitted models by their evidence."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from inclusive_vi.data.reading.columns import listed
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.models.regression.formula.model import Formula
from inclusive_vi.posterior.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


def compare(
    posteriors: Mapping[str, Posterior] | Sequence[Posterior] | Posterior, *more: Posterior
) -> pd.DataFrame:
    """Rank fits of the same observations by log evidence, best first.

    `difference` is the log Bayes factor against the best. `low` and `high` are `Evidence.interval`, and
    `overlaps` names the fits whose intervals meet this one's: the order among those is not settled. A Bayes factor
    depends on the widths of the priors that the models do not share, however many rows there are.

    Args:
        posteriors: A dict from names to fits; or fits, in a list or one by one, named after their models.
    """
    import pandas as pd

    fits = _named(posteriors, more)
    _require_same_observations(fits)
    if tuned := [name for name, fit in fits.items() if fit.target.learns]:
        warn(f"The evidence of {', '.join(tuned)} is maximised over learned parameters, which flatters it.")
    _warn_of_default_priors(fits)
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


def _warn_of_default_priors(fits: dict[str, Fit]) -> None:
    stated = [fit.model._priors() if isinstance(fit.model, Formula) else {} for fit in fits.values()]
    defaults = [{name for name, prior in priors.items() if not prior.chosen} for priors in stated]
    if names := sorted(set.union(*defaults) - set.intersection(*defaults)):
        warn(
            f"These Bayes factors depend on the default priors of {listed(names)}, which are wide, and so favour the "
            "smaller model. Set priors that you believe, or compare the reports' leave-one-out scores."
        )


def _named(given: object, more: Sequence[object]) -> dict[str, Fit]:
    labelled = list(given.items()) if isinstance(given, Mapping) else []
    plain = [] if isinstance(given, Mapping) else given if isinstance(given, list | tuple) else [given]
    fits: dict[str, Fit] = {}
    for position, (label, fit) in enumerate([*labelled, *((None, fit) for fit in (*plain, *more))], start=1):
        if not isinstance(fit, Posterior):
            raise InclusiveVIError(
                f"compare takes what ivi.fit or ivi.load returns, not {type(fit).__name__}."
            )
        name = type(fit.model).__name__ if label is None else str(label)
        fits[f"{name} ({position})" if name in fits else name] = fit.fitted
    if len(fits) < 2:
        raise InclusiveVIError(
            "compare needs two fits or more, as in ivi.compare({'a': first, 'b': second})."
        )
    return fits


def _require_same_observations(fits: dict[str, Fit]) -> None:
    digests = {
        name: fit.analysed.get("observations") or fit.observations_digest() for name, fit in fits.items()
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
