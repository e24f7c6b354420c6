"""Figure 1 and Table 1 of Naesseth, Lindsten and Blei (2020)."""

import torch
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.repeats import Repeats
from benchmarks.tables import spread, table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.families.density import Density, Transported
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.kernels import CIS, KernelInfo
from inclusive_vi.kernels.kernel import State
from inclusive_vi.models.target import LogDensityFunction
from inclusive_vi.objectives import ELBO, MSC, SNIS

# The file, its target, and the paper's errors for IS, MSC, and MSC with the prior as proposal.
SETS = {
    "Pima": ("pima.csv", "diabetes", ("0.229", "0.227", "0.456")),
    "Ionosphere": ("ionosphere.csv", "good", ("0.115", "0.117", "0.182")),
    "Heart": ("heart_cleveland.csv", "disease", ("0.163", "0.160", "0.342")),
}


class PriorCIS(CIS):
    """Proposes from N(0, I), and scores the chosen draw under q."""

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        zero: Tensor = torch.zeros_like(state["position"][0, 0])
        state, info = super().step(state, log_density, Transported([Diagonal(zero, zero)]), noise)
        log_q = q.log_prob(state["position"])[None]
        return state, KernelInfo(log_q, torch.ones_like(log_q), torch.ones_like(log_q), info.statistics)


def skew_normal(updates: int) -> str:
    objectives = {
        "MSC": (MSC(CIS(proposals=1), control_variate=False), "2.065, 1.246 (the moments)"),
        "self-normalised IS": (SNIS(draws=2, control_variate=False), "biased"),
        "ELBO": (ELBO(draws=2), "2.060, 1.025"),
    }
    rows = []
    for name, (objective, optimum) in objectives.items():
        q = (
            Repeats(ivi.models.SkewNormal(), Dataset(), objective, 100, decay=True)
            .train_to(updates, updates // 2)
            .family
        )
        rows.append([name, spread(q.loc[:, 0].tolist()), spread(q.log_scale[:, 0].exp().tolist()), optimum])
    return table(["method", "mean", "sd", "optimum"], rows)


def probit(splits: int, updates: int) -> str:
    rows = []
    for name, (path, target, published) in SETS.items():
        dataset = ivi.Table(path, target=target).load()
        plain = [MSC(kernel(proposals=9), control_variate=False) for kernel in (CIS, PriorCIS)]
        row = [name]
        for objective, paper in zip([SNIS(draws=10, control_variate=False), *plain], published, strict=True):
            fits = Repeats(ivi.models.ProbitRegression(), dataset, objective, splits, held_out=0.1)
            row += [spread(fits.train_to(updates, 150).held_out_scores()[0]), paper]
        rows.append(row)
    return table(["data", "IS", "paper", "MSC", "paper", "MSC, prior as proposal", "paper"], rows)


def run(quick: bool) -> str:
    splits, updates = (20, 2000) if quick else (100, 10_000)
    long_run = 16_000 if quick else 100_000
    return f"""## Markovian score climbing (Naesseth et al., 2020)

The paper's plain algorithm: a mean-field q from N(0, I), Adam 0.01, no warm start, control variate or correction.

Figure 1: a Gaussian fitted to the skew normal with two draws a step, averaged over the second half of
{long_run:,} updates. Mean ± sd of 100 runs. Here the step decays, as MSC's convergence needs: a constant one
leaves the sd too small.

{skew_normal(long_run)}

Table 1: test error of probit regression with ten draws a step, over {splits} random 90/10 splits (the paper has
100) and {updates:,} updates (10,000), the last 150 averaged. Our features are standardised and the paper's are
not, which helps the prior as a proposal most. With that proposal we score only the chosen draw.

{probit(splits, updates)}
"""
