"""Each kernel must leave a known target invariant under a deliberately poor q."""

import math

import pytest
import torch

from inclusive_vi.families.density import Transported
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.kernels import CIS, HMC, ParallelIMH
from inclusive_vi.kernels.trajectories import Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.modelling.target import value_and_gradient
from inclusive_vi.randomness import Noise

CHAINS = 20_000
KERNELS = {
    "cis": CIS(proposals=1, chains=CHAINS, rao_blackwellise=False),
    "cis-rb": CIS(proposals=3, chains=CHAINS),
    "metropolis": ParallelIMH(chains=CHAINS),
    "barker": ParallelIMH(chains=CHAINS, acceptance="barker"),
    "hmc": HMC(chains=CHAINS, step_size=1.2, steps=3, target_acceptance=None),
}
# Two independent standard Gumbels.
MEAN, VARIANCE = 0.5772156649, math.pi**2 / 6


def log_density(points):
    return -(points + (-points).exp()).sum(-1)


def start(kernel, noise):
    position = -(-noise.uniform((CHAINS, 2)).log()).log()
    return kernel.init(position, log_density(position))


def step(kernel, state, q, noise, density=log_density):
    drawn = {name: noise.normal(shape) for name, shape in kernel.noise_shapes((), 2, 2).items()}
    return kernel.step(state, density, q, drawn)


def poor_q(loc=(-0.5, 2.0), log_scale=(-0.2, 0.5)):
    return Transported([Diagonal(torch.as_tensor(loc).double(), torch.as_tensor(log_scale).double())])


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_exact_draws_stay_exact(kernel):
    noise = Noise(0)
    state = first = start(kernel, noise)
    for _ in range(8):
        state, _ = step(kernel, state, poor_q(), noise)
    assert (state["position"] != first["position"]).double().mean() > 0.4
    assert torch.allclose(state["log_density"], log_density(state["position"]))
    levels = (-(-state["position"]).exp()).exp().sort(0).values
    kolmogorov = (levels - torch.linspace(0, 1, CHAINS)[:, None]).abs().max()
    assert kolmogorov < 2.2 / CHAINS**0.5  # exceeded by chance once in 8,000


@pytest.mark.parametrize("weights", ["weights", "controlled_weights"])
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_weighted_score_is_the_cross_entropy_gradient(kernel, weights):
    # A parameter for each chain gives each chain's gradient, and so the Monte Carlo error.
    loc = torch.tensor([-0.5, 2.0]).double().repeat(CHAINS, 1).requires_grad_()
    log_scale = torch.tensor([-0.2, 0.5]).double().repeat(CHAINS, 1).requires_grad_()
    noise = Noise(1)
    _, info = step(kernel, start(kernel, noise), poor_q(loc, log_scale), noise)
    gradients = torch.autograd.grad((getattr(info, weights) * info.log_q).sum(), [loc, log_scale])
    gap, variance = MEAN - loc[0], (2 * log_scale[0]).exp()
    for gradient, exact in zip(gradients, [gap / variance, (VARIANCE + gap**2) / variance - 1], strict=True):
        assert ((gradient.mean(0) - exact).abs() < 4 * gradient.std(0) / CHAINS**0.5).all()


@pytest.mark.parametrize("kernel", [KERNELS["metropolis"], KERNELS["hmc"]], ids=["metropolis", "hmc"])
def test_controlled_gradient_vanishes_when_q_is_the_target(kernel):
    noise, loc = Noise(2), torch.zeros(2).double().requires_grad_()
    q = poor_q(loc, (0.0, 0.0))
    position = noise.normal((CHAINS, 2))
    position = position / position.square().mean().sqrt()
    density = poor_q((0.0, 0.0), (0.0, 0.0)).log_prob
    _, info = step(kernel, kernel.init(position, density(position)), q, noise, density)
    (gradient,) = torch.autograd.grad((info.controlled_weights * info.log_q).sum(), loc)
    assert gradient.abs().max() < 1e-8


@pytest.mark.parametrize("bad", [math.nan, -math.inf, math.inf])
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_non_finite_proposals_are_rejected_and_counted(kernel, bad):
    def walled(points):
        return torch.where(points[..., 0] < 0, bad, log_density(points))

    noise = Noise(3)
    position = start(kernel, noise)["position"].abs()
    state, info = step(kernel, kernel.init(position, walled(position)), poor_q(), noise, walled)
    assert (state["position"][:, 0] >= 0).all()
    assert state["log_density"].isfinite().all() and info.controlled_weights.isfinite().all()
    if "non_finite" in info.statistics:
        below_zero = torch.special.ndtr(torch.tensor(0.5 / math.exp(-0.2)))
        assert info.statistics["non_finite"] == pytest.approx(float(below_zero), abs=0.015)
    else:
        assert info.statistics["walls"] > 0.05


def test_hmc_step_size_adapts_to_its_target():
    kernel, noise = HMC(chains=256, step_size=3.0), Noise(4)
    position = -(-noise.uniform((256, 2)).log()).log()
    state, rates = kernel.init(position, value_and_gradient(log_density, position)[0]), []
    for _ in range(60):
        state, info = step(kernel, state, poor_q(), noise)
        rates.append(float(info.statistics["acceptance"]))
    assert rates[0] < 0.3
    assert sum(rates[-20:]) / 20 == pytest.approx(0.8, abs=0.03)


def test_retries_with_smaller_steps_keep_a_funnel_invariant():
    def funnel(points):
        log_sd, x = points.unbind(-1)
        return -0.5 * (log_sd / 1.5) ** 2 - log_sd - 0.5 * (x / log_sd.exp()) ** 2

    def evaluate(points):
        return value_and_gradient(funnel, points)

    def moved(retry_at):
        noise = Noise(5)
        log_sd = 1.5 * noise.normal((CHAINS,))
        first = torch.stack([log_sd, log_sd.exp() * noise.normal((CHAINS,))], -1)
        phase = Phase(*(part.unflatten(0, (-1, 2)) for part in (first, *evaluate(first))))  # two units
        for _ in range(12):
            drawn = {
                name: noise.normal(shape) for name, shape in move_noise_shapes((CHAINS // 2, 2), 2).items()
            }
            phase, _ = hamiltonian_move(phase, evaluate, torch.tensor(0.9), 3, drawn, retry_at)
        in_neck = log_sd < -2
        position = phase.position.flatten(0, 1)
        return position, (position != first).all(1)[in_neck].double().mean()

    position, left_the_neck = moved(lambda units: evaluate)
    assert left_the_neck > 0.7 and moved(None)[1] < 0.1
    for normal in (position[:, 0] / 1.5, position[:, 1] / position[:, 0].exp()):
        levels = torch.special.ndtr(normal).sort().values
        assert (levels - torch.linspace(0, 1, CHAINS)).abs().max() < 2.2 / CHAINS**0.5
