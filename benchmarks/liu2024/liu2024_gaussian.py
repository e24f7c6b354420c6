"""Tables 2 and 3 of Liu, Dellaportas and Titsias (2024)."""

import torch

import inclusive_vi as ivi
from benchmarks.liu2024.liu2024 import BATCH, COLD_BURN_IN, FIRST_RATE, HEADINGS, Experiment, beside
from benchmarks.liu2024.published import TABLE_2, TABLE_3, cells
from benchmarks.tools.tables import table
from inclusive_vi.transport.local_gaussian import LocalGaussian


def _tables(repeats: int) -> tuple[str, str]:
    after, during = [], []
    for size, (paper_acceptance, papers) in TABLE_2.items():
        quantities = (lambda points: points, lambda mean, factor: mean)
        start = LocalGaussian(torch.ones(size), torch.ones(size, size).tril())
        experiment = Experiment(ivi.models.Gaussian([0.0] * size), ivi.Table(), "dsvi", quantities, start)
        count = 2 * repeats if size <= 20 else repeats // 2
        acceptance, factors = experiment.after(count)
        after.append([size, f"{acceptance:.2f} ({paper_acceptance})", *beside(factors, *cells(papers))])
        if size in TABLE_3:
            during.append([size, *beside(experiment.during(BATCH, 100, count)[1][:1], [TABLE_3[size]])])
    return table(["dimension", "acceptance", *HEADINGS], after), table(["dimension", "equation 26"], during)


@torch.no_grad()
def run(quick: bool) -> str:
    repeats = 20 if quick else 100
    after, during = _tables(repeats)
    return f"""# Liu, Dellaportas and Titsias (2024): a standard normal target

Variance reduction factors for the mean, as a range over the coordinates, with the paper's in brackets. Ours
come from {2 * repeats} repeats up to 20 dimensions and {repeats // 2} above; the paper's from 50. One
proposal is adapted by DSVI from the paper's start, and the repeats go on from it. The factors depend mostly
on the step sizes, which the paper does not give: ours fall a hundredfold from {FIRST_RATE} over
{COLD_BURN_IN:,} updates, and then as 1 / t².

## Table 2: 5,000 steps after {3 * COLD_BURN_IN:,} updates

{after}

## Table 3: 100 adapting batches of {BATCH} after {COLD_BURN_IN:,} updates

{during}
"""
