"""SL-DAIS with a coreset, beside NS-DAIS and its base alone, for long enough to learn the annealing."""

from benchmarks.jankowiak2022_ranking import MEAN_FIELD, fitted
from benchmarks.jankowiak2022_tools import elbo_and_draws, with_error
from benchmarks.tables import table
from inclusive_vi.objectives import ELBO, NSDAIS, SLDAIS

METHODS = {
    "mean-field alone": ELBO(draws=8, batch_size=256),
    "NS-DAIS": NSDAIS(),
    "SL-DAIS, coreset": SLDAIS(surrogate="coreset"),
}


def run(quick: bool) -> str:
    rows, updates, draws = (1000, 4, 16) if quick else (50_000, 1200, 1000)
    lines = [
        [name, with_error(elbo_and_draws(fitted(rows, MEAN_FIELD, objective, updates), draws)[0])]
        for name, objective in METHODS.items()
    ]
    return f"""## SL-DAIS, NS-DAIS and their base on Covertype

Logistic regression on {rows:,} rows with a mean-field base: K = 8, 256 surrogate rows, minibatches of 256;
one run of {updates:,} updates each. The ELBO is on all rows, ± the Monte Carlo error of {draws:,} draws.

{table(["method", "ELBO"], lines)}"""
