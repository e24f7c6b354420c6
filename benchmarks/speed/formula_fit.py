"""One fit of a formula in a process of its own, by either library. Bambi's environment runs this file too."""

import json
import resource
import sys

import numpy as np

_BAMBI_FAMILIES = {"normal": "gaussian", "negative_binomial": "negativebinomial"}


def by_inclusive_vi(table: str, formula: str, likelihood: str) -> tuple[np.ndarray, str]:
    import inclusive_vi as ivi

    posterior = ivi.fit(ivi.models.Formula(formula, likelihood), table)
    fit, diagnostics = posterior.fitted, posterior.diagnostics()
    draws = fit.target.results.flatten(fit.chains.draws).transpose(0, 1).numpy()
    return draws, f"{'trusted' if diagnostics.trusted else 'NOT trusted'}, by {diagnostics.correction}"


def by_bambi(table: str, formula: str, likelihood: str) -> tuple[np.ndarray, str]:
    import bambi
    import pandas as pd

    # Its slopes are always uncorrelated.
    family, formula = _BAMBI_FAMILIES.get(likelihood, likelihood), formula.replace("||", "|")
    model = bambi.Model(formula, pd.read_csv(table), family=family)
    fitted = model.fit(inference_method="nutpie", chains=4, random_seed=0, progressbar=False)
    parts = [values.to_numpy() for name, values in fitted.posterior.items() if not name.endswith("__")]
    draws = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], -1)
    return draws, f"{int(fitted.sample_stats['diverging'].sum())} divergences"


if __name__ == "__main__":
    library, output, *task = sys.argv[1:]
    draws, verdict = {"inclusive_vi": by_inclusive_vi, "bambi": by_bambi}[library](*task)
    np.save(output, draws)
    print(json.dumps([verdict, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))
