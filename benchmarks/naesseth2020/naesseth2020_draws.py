"""Figure 2 of Naesseth, Lindsten and Blei (2020): how the fitted mean depends on the draws in a step."""

import torch
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.naesseth2020.naesseth2020 import SETS
from benchmarks.tools.plots import panels, save
from benchmarks.tools.repeats import Repeats
from benchmarks.tools.tables import table
from inclusive_vi.kernels import CIS
from inclusive_vi.objectives import MSC, SNIS

DRAWS, UPDATES, SHOWN = (2, 5, 20), 4000, 3
METHODS = {
    "IS": lambda draws: SNIS(draws=draws, control_variate=False),
    "MSC": lambda draws: MSC(CIS(proposals=draws - 1), control_variate=False),
}


def fitted(name: str, runs: int) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """By method, q's (draws, mean and sd, runs, coordinates); and the posterior's means and sds."""
    path, target, _ = SETS[name]
    summary = ivi.fit("ProbitRegression", ivi.Table(path, target=target)).summary()
    dataset, found = ivi.Table(path, target=target).load(), {}
    for method, make in METHODS.items():
        fits = (
            Repeats(ivi.models.ProbitRegression(), dataset, make(draws), runs, UPDATES) for draws in DRAWS
        )
        found[method] = torch.stack([fit.train_to(UPDATES, averaged=150).moments() for fit in fits])
    return found, *(torch.tensor(summary[column].to_numpy()) for column in ("mean", "sd"))


def run(quick: bool) -> str:
    runs, (figure, axes), rows = 4 if quick else 16, panels(SHOWN, 2), []
    for place, name in enumerate(("Heart", "Ionosphere")):
        found, mean, sd = fitted(name, runs)
        for method, moments in found.items():
            spread, centre = torch.std_mean(moments[:, 0], 1)
            for index, panel in enumerate(axes[place * SHOWN : (place + 1) * SHOWN]):
                panel.errorbar(DRAWS, centre[:, index], spread[:, index], marker="o", capsize=3, label=method)
                panel.axhline(mean[index], color="black", linestyle=":", label="the posterior's")
                panel.set(xscale="log", xlabel="draws in a step", title=f"{name}, coordinate {index}")
            errors = ((centre - mean) / sd).square().mean(1).sqrt()
            widths = (moments[:, 1].median(1).values / sd).mean(1)
            rows.append([name, method, *(f"{a:.2f}; {b:.2f}" for a, b in zip(errors, widths, strict=True))])
    return f"""# The draws in a step (Naesseth et al., 2020, Figure 2)

Probit regression by the paper's plain algorithm: a mean-field q, {UPDATES:,} updates of Adam 0.01, the last 150
averaged. The paper finds MSC's fitted mean more robust to the number of draws than that of importance sampling. It has
100 runs and picks three coordinates; we have {runs}, standardise the features, and show the first {SHOWN}, as mean ± sd
over runs.

{save(figure, "draws", "The fitted mean against the draws in a step")}

Over all coordinates: the root mean square error of the runs' mean, in sds of a trusted default fit; and q's sd as a
share of that fit's. These figures do not bear the paper out: at this constant step, MSC is the worse with two draws.

{table(["data", "method", *(f"{draws} draws" for draws in DRAWS)], rows)}
"""
