"""The peak memory of a fit to a sparse matrix of counts that would not fit in memory if it were dense."""

import time
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn
from torch.distributions import Normal, Poisson

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, megabytes
from inclusive_vi.modelling.rows import Schema

TIMED = True

FACTORS, LOG_RATE, PIECE, NEW_ROWS = 2, -4.5, 500, 200


class PoissonFactors(ivi.Model):
    observed = "x"

    def __init__(self, loadings: Tensor) -> None:
        super().__init__()
        self.register_buffer("loadings", loadings)
        self.log_rate = nn.Parameter(torch.full(loadings.shape[1:], LOG_RATE))

    def latents(self, schema: Schema) -> dict[str, ivi.Latent]:
        return {"z": ivi.Latent((FACTORS,), per_row=True)}

    def log_row_prior(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        return Normal(0.0, 1.0).log_prob(z["z"]).sum(-1)

    def predictive(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Poisson:
        return Poisson((z["z"] @ self.loadings + self.log_rate).exp())


def measure(rows: int, columns: int, updates: int) -> list[Any]:
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    factors, loadings = (
        random.normal(size=(rows + NEW_ROWS, FACTORS)),
        random.normal(0, 0.5, (FACTORS, columns)),
    )
    pieces = (factors[start : start + PIECE] for start in range(0, len(factors), PIECE))
    counts = scipy.sparse.vstack(
        [scipy.sparse.csr_array(random.poisson(np.exp(piece @ loadings + LOG_RATE))) for piece in pieces]
    )
    train, new = counts[:rows], counts[rows:]
    del counts
    before, start = megabytes("VmRSS"), time.process_time()
    posterior = ivi.fit(PoissonFactors(torch.tensor(loadings)), {"x": train}, max_steps=updates)
    seconds, means = time.process_time() - start, posterior.predict({"x": new})["z[0]_mean"]
    return [
        f"{rows:,} by {columns:,}",
        f"{train.nnz:,}",
        f"{8 * rows * columns / 2**20:,.0f}",
        f"{before:,.0f}",
        f"{megabytes('VmHWM'):,.0f}",
        f"{seconds:.0f}",
        f"{np.corrcoef(means, factors[rows:, 0])[0, 1]:.2f}",
        "yes" if posterior.diagnostics().trusted else "no",
    ]


def run(quick: bool) -> str:
    rows, columns, updates = (2000, 500, 20) if quick else (100_000, 10_000, 200)
    header = [
        "matrix",
        "nonzero",
        "MB if dense",
        "MB before the fit",
        "peak MB",
        "CPU s",
        "correlation",
        "trusted",
    ]
    return f"""# Sparse counts

A Poisson model with {FACTORS} latents a row and a learned rate for each column is fitted to a SciPy CSR matrix, by
`ivi.fit` with its defaults, but for {updates} updates only. Memory is the resident size of a fresh process. Its peak
covers making the matrix, the fit, its checks, and `predict` on {NEW_ROWS} new rows. The correlation is of those rows'
first latent with its posterior mean. The machine was shared.

{table(header, [in_fresh_process(measure, rows, columns, updates)])}

The fit is cut short, so it shows the memory of every stage and not the accuracy of a finished encoder. Only a
minibatch is dense during training, and about eight million numbers in a pass over all rows. A model with shared
latents alone also holds a matrix of up to 8,192 rows dense.
"""
