"""Figures 6 and 7 of Kim et al. (2021): the kernels on Gaussian targets, by their number of draws."""

import math

import torch
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.kim2021.methods import score_climbers
from benchmarks.tools.plots import band, panels, save
from benchmarks.tools.repeats import Repeats, checkpoints
from benchmarks.tools.tables import table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.families.density import Transported
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.objectives import MSC
from inclusive_vi.randomness import Noise

KERNELS = list(score_climbers(1))
_SIZE, _DRAWS = 100, (4, 16, 64)
_SHIFTS, _COUNTS, _STATES, _STEPS = (0, 3, 5), (1, 2, 4, 8, 16, 32, 64, 128), 10, 2**12


def measure_divergence(kernel: str, draws: int, repeats: int, updates: int) -> tuple[list[int], Tensor]:
    """Checkpoints, and KL(p || q) at each: (checkpoints, repeats)."""
    mean, log_variance = Noise("target").normal((2, _SIZE))
    model = ivi.models.Gaussian(mean.tolist(), log_variance.exp().diag().tolist())
    fits = Repeats(model, Dataset(), score_climbers(draws)[kernel], repeats, updates)
    stops = checkpoints(10, updates, 50)
    loc, scale = torch.stack([fits.train_to(stop).moments() for stop in stops]).double().unbind(1)
    exact = torch.distributions.Normal(mean, (log_variance / 2).exp())
    return stops, torch.distributions.kl_divergence(exact, torch.distributions.Normal(loc, scale)).sum(-1)


def divergences(repeats: int, updates: int) -> str:
    (figure, each), rows = panels(len(_DRAWS), sharey=True), [[kernel] for kernel in KERNELS]
    for draws, axes in zip(_DRAWS, each, strict=True):
        for kernel, row in zip(KERNELS, rows, strict=True):
            stops, course = measure_divergence(kernel, draws, repeats, updates)
            band(axes, stops, course, kernel)
            row.append(f"{course[-1].quantile(0.5):.3g}")
        axes.set(title=f"N = {draws}", xlabel="update", xscale="log", yscale="log")
    each[0].set(ylabel="KL(p || q)", ylim=(1e-3, 2e3))
    picture = save(figure, "kim2021_gaussian", "The inclusive divergence during training")
    return f"{picture}\n\n{table(['median KL at the end', *(f'N = {draws}' for draws in _DRAWS)], rows)}"


def conditional_variance(objective: MSC, shift: float, state: int) -> float:
    """Of the score in q's mean, given the state: one draw from p for each chain, the same in all steps."""
    kernel, noise = objective.chosen_kernel, Noise("variance", state)
    loc = torch.full((_STEPS, 1), shift, dtype=torch.float64, requires_grad=True)
    q = Transported([Diagonal(loc, torch.full_like(loc, math.log(2)))])
    position = noise.normal((max(_COUNTS), 1, 1))[: kernel.chains].expand(-1, _STEPS, -1)
    drawn = {name: noise.normal(shape) for name, shape in kernel.noise_shapes((_STEPS,), 1, 1).items()}

    def log_density(points: Tensor) -> Tensor:
        return -0.5 * points.square().sum(-1)

    _, info = kernel.step(kernel.init(position, log_density(position)), log_density, q, drawn)
    weights = info.controlled_weights if objective.control_variate else info.weights
    return float(torch.autograd.grad((weights * info.log_q).sum() / kernel.chains, loc)[0].var())


def measure_variances(kernel: str, shift: float) -> list[list[float]]:
    """(numbers of draws, states)."""
    objectives = [score_climbers(count)[kernel] for count in _COUNTS]
    return [[conditional_variance(one, shift, state) for state in range(_STATES)] for one in objectives]


def variances() -> str:
    figure, each = panels(len(_SHIFTS), sharey=True)
    for shift, axes in zip(_SHIFTS, each, strict=True):
        for kernel in KERNELS:
            band(axes, _COUNTS, measure_variances(kernel, shift), kernel)
        axes.set(title=f"mean of q: {shift}", xlabel="N", xscale="log", yscale="log")
    each[0].set(ylabel="variance of the score")
    return save(figure, "kim2021_variance", "The conditional variance of the score against N")


def run(quick: bool) -> str:
    repeats, updates = (5, 2000) if quick else (20, 10_000)
    return f"""# Kernels by their number of draws (Kim et al., 2021, Figures 6 and 7)

N counts fresh proposals. Lines are medians and bands the middle 80%. The control variate is this package's
addition. The paper gives its results as plots only, so its findings are quoted in words.

A mean-field q is fitted to a {_SIZE}-dimensional Gaussian from N(0, I), by Adam 0.01 with no decay or averaging:
{repeats} repeats of {updates:,} updates, where the paper has 100 of 10,000. The paper calls the target isotropic;
ours follows the authors' code, which draws each mean and log variance from N(0, 1). The paper finds that
parallel IMH converges faster than both CIS kernels at every N, and that they overshoot even at N = 64. The
control variate's gradient vanishes at q = p. Adam divides by the gradient's recent size, so with a constant step
it leaves such a point again; a default fit decays the step and averages.

{divergences(repeats, updates)}

The variance of the score given the chains' state, for p = N(0, 1) and a q of sd 2, over {_STATES} states drawn
from p, each with {_STEPS:,} steps (the paper has one state and 16,384). The paper finds that with a distant q
the variance of Rao-Blackwellised CIS grows with N, while that of parallel IMH falls as 1 / N. The control variate
is built for a q near p: where most proposals are rejected, it adds their variance to that of a chain at rest.

{variances()}
"""
