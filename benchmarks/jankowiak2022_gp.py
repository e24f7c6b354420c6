"""Sparse Gaussian processes: SL-DAIS over a full-rank Gaussian (Tables 3 and 4)."""

import inclusive_vi as ivi
from benchmarks.jankowiak2022_tools import covtype, elbo_and_draws, held_out, train, with_error
from benchmarks.tables import table
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.models import SparseGPClassification, SparseGPRegression
from inclusive_vi.objectives import ELBO, SLDAIS


def run(quick: bool) -> str:
    first, second, draws = (4, 4, 8) if quick else (2500, 400, 200)
    rain = as_dataset(
        ivi.Table("precipitation.csv", target="precip", features=["longitude", "latitude"], test_fraction=0.2)
    )
    problems = [
        ("precipitation", rain, SparseGPRegression, 64, "127.3, 0.014"),
        (
            "Covertype",
            covtype(1000 if quick else 50_000),
            SparseGPClassification,
            32,
            "616.6 with 128 points",
        ),
    ]
    lines = []
    for name, dataset, kind, points, paper in problems:
        gaussian = ELBO(draws=4, batch_size=128)
        start = train(
            kind(inducing_points=points), dataset, None, gaussian, first, warm_start=False, learning_rate=0.02
        )
        line = [name, points]
        for objective in (gaussian, SLDAIS(steps=4, batch_size=128, draws=4)):
            options = {"start_from": start, "learning_rate": 0.003}
            posterior = train(kind(inducing_points=points), dataset, None, objective, second, **options)
            bound, drawn = elbo_and_draws(posterior, draws if dataset.train.count > 10_000 else 10 * draws)
            line.append(f"{with_error(bound)}; {held_out(posterior, drawn[: draws // 4]).mean():.4f}")
        lines.append([*line, paper])
    header = ["data", "inducing points", "Gaussian", "SL-DAIS", "paper's gain in ELBO, test log likelihood"]
    return f"""## Sparse Gaussian processes (Jankowiak and Phan, 2022)

A full-rank Gaussian is trained for {first:,} updates with the kernel and inducing points; it and SL-DAIS (K
= 4, 256 surrogate rows) then each go on from there for {second} more, on minibatches of 128. Each cell is
the ELBO on all training rows with its Monte Carlo error, then the test log likelihood per row. One split,
and far short of the paper's 300,000 updates, so neither has converged. The precipitation table (1,720 North
American stations) is not the paper's. The paper's 128 and 256 inducing points were not run.

{table(header, lines)}"""
