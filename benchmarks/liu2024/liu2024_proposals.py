"""Figure 1 of Liu, Dellaportas and Titsias (2024): the control variate against exact draws, as q nears p."""

import torch
from torch.distributions import Distribution, Normal, StudentT

from benchmarks.tools.plots import panels, save
from benchmarks.tools.tables import table
from inclusive_vi.estimators.control_variates import Transitions, accept_in_turn, control_variate
from inclusive_vi.randomness import Noise, seeded

STEPS = 5000
VARIANCES, DEGREES = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 8.0), (2.5, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0)
ZERO = torch.zeros((), dtype=torch.float64)


def reduction(proposal: Distribution, repeats: int) -> float:
    """Equation 18, for the mean of a standard normal, whose exact draws give a variance of 1 / STEPS."""
    noise = Noise("figure 1", repr(proposal))
    with seeded("figure 1", repr(proposal)):
        points = torch.cat([noise.normal((1, repeats)), proposal.sample((STEPS, repeats))])
    log_weights = -0.5 * points.square() - proposal.log_prob(points)
    index, acceptance = accept_in_turn(log_weights[0], log_weights[1:], noise.uniform((STEPS, repeats)))
    states, offered = torch.cat([points[:1], points.gather(0, index)])[..., None], points[1:, :, None]
    return 1 / STEPS / float(control_variate(Transitions(states, offered, acceptance, offered)).var())


def run(quick: bool) -> str:
    repeats, (figure, both), tables = 100 if quick else 1000, panels(2, width=4.5), []
    kinds = [
        ("variance of a normal q", VARIANCES, lambda value: Normal(ZERO, value**0.5)),
        ("degrees of freedom of a Student-t q", DEGREES, lambda value: StudentT(ZERO + value)),
    ]
    for axes, (name, values, make) in zip(both, kinds, strict=True):
        factors = [reduction(make(value), repeats) for value in values]
        axes.plot(values, factors, marker="o", label="equation 12")
        axes.axhline(1, color="black", linestyle=":", label="exact draws")
        axes.set(xscale="log", yscale="log", xlabel=name, ylabel="variance reduction")
        tables.append(
            table(
                [name, *(f"{value:g}" for value in values)], [["reduction", *(f"{x:.3g}" for x in factors)]]
            )
        )
    return f"""# The control variate against exact draws (Liu et al., 2024, Figure 1)

The mean of a standard normal, from {STEPS:,} steps of independent Metropolis. The reduction is the variance of the mean
of as many exact draws over that of equation 12 in {repeats:,} repeats (the paper has 20), which is good to about
{(2 / repeats) ** 0.5:.0%}. The paper finds that it grows as q nears the target, and is under 1 for a distant q.

{save(figure, "proposals", "The variance reduction for each proposal")}

{tables[0]}

{tables[1]}
"""
