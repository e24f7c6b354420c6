"""A sampler that collects draws while its proposal adapts: `adaptive_imh`."""

from collections.abc import Mapping
from typing import Any

import torch

from inclusive_vi.api import ModelLike, as_model
from inclusive_vi.checks.draws import ChainDraws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.registry import OF_DENSITY, OF_DRAWS, examine
from inclusive_vi.checks.supports import supports
from inclusive_vi.checks.verdict import Diagnostics, verdict
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.devices import choose_device
from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice, warn
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.posterior.adaptive_run import AdaptiveRun, Collected
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.structures.shared_problem import SharedProblem
from inclusive_vi.torch_internals.thread_state import restoring_state
from inclusive_vi.training.adaptive_proposal import AdaptiveIMH, Gradient, decaying_rates
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.warm_start import warm_start as run_warm_start
from inclusive_vi.transport.local_gaussian import LocalGaussian

_MOST_COORDINATES = 200  # each chain holds square matrices
_FEWEST_CHAINS, _FEWEST_STEPS = 8, 20
_TAIL_DRAWS = 256


@restoring_state
@torch.no_grad()
def adaptive_imh(
    model: ModelLike,
    data: Any = None,
    *,
    latents: Mapping[str, Latent] | None = None,
    gradient: Gradient = "stl",
    chains: int = 32,
    batch_size: int = 50,
    batches: int = 20,
    burn_in: int = 80,
    learning_rate: float = 0.05,
    warm_start: bool = True,
    seed: int = 0,
) -> AdaptiveRun:
    """Independent Metropolis whose Gaussian proposal takes an ELBO step after each batch (Liu et al., 2024).

    It warns if the result is not to be trusted.

    Args:
        model: As for `ivi.fit`, with shared latents.
        data: As for `ivi.fit`.
        latents: For a log density: the name, shape and support of each latent.
        gradient: "stl" (sticking the landing), which has no noise where q fits exactly, or "dsvi".
        chains: Independent chains, each with its own proposal. Their scatter gives the Monte Carlo errors.
        batch_size: A chain's steps between updates.
        batches: How many batches are collected.
        burn_in: How many updates come before those.
        learning_rate: Adam's first step size. It falls a hundredfold over the run.
        warm_start: Find and whiten the posterior first. Without it the proposal starts at N(0, I).
        seed: The same seed gives the same run.
    """
    options = FitOptions(seed=seed, learning_rate=learning_rate)
    require_choice("gradient", gradient, ("stl", "dsvi"))
    require_at_least(0, burn_in=burn_in)
    require_at_least(1, batch_size=batch_size, batches=batches)
    require_at_least(_FEWEST_CHAINS, chains=chains)
    require_at_least(_FEWEST_STEPS, **{"batch_size * batches": batch_size * batches})
    model = as_model(model, latents)
    dataset = as_dataset(data, model)
    _check_model(model, dataset)
    parts = assemble(
        model, dataset, "FullRankGaussian", "MSC", options, choose_device(None, model, dataset.train)
    )
    if warm_start:
        run_warm_start(parts, dataset.train, parts.noise(seed, "warm start"))

    density, noise = FullDensity(parts.target, dataset.train), parts.noise(seed, "adaptive")
    whitening = LocalGaussian(parts.family.get_buffer("centre"), parts.family.get_buffer("factor"))
    loc = whitening.centre.new_zeros(chains, parts.target.space.size)
    sampler = AdaptiveIMH(density, whitening, loc, torch.ones_like(loc).diag_embed(), gradient, noise)
    rates = decaying_rates(learning_rate, burn_in + batches)
    sampler.adapt(batch_size, rates[:burn_in])
    collected = sampler.collect(batch_size, rates[burn_in:])

    diagnostics = _diagnose(collected, SharedProblem(parts, density), noise)
    if not diagnostics.trusted:
        warn(str(diagnostics))
    return AdaptiveRun(parts.target.space, collected, diagnostics)


def _check_model(model: Model, dataset: Dataset) -> None:
    with seeded("trial"):
        target = Target(model, dataset.schema)
    if target.row_space.latents:
        raise InclusiveVIError("adaptive_imh is for latents that all rows share. Use ivi.fit for this model.")
    if target.space.size > _MOST_COORDINATES:
        raise InclusiveVIError(
            f"adaptive_imh is limited to {_MOST_COORDINATES} coordinates; this model has "
            f"{target.space.size:,}. Use ivi.fit."
        )
    if target.learns:
        warn("adaptive_imh holds the model's parameters at their present values. ivi.fit learns them.")


@torch.no_grad()
def _diagnose(run: Collected, problem: SharedProblem, noise: Noise) -> Diagnostics:
    log_weights = run.log_weights.flatten()
    if not log_weights.isfinite().any():
        raise InclusiveVIError(
            "The log density was NaN or infinite at every proposal. Check that each latent has its support, "
            "and lower learning_rate."
        )
    draws = ChainDraws(problem, "imh", run.states[1:, :, None], by_ranks=False)
    draws.weights = Weights(log_weights[:, None])
    findings = examine(problem, draws, [*OF_DENSITY, *OF_DRAWS, supports], noise)
    if not problem(run.states[1]).isfinite().all():
        findings.append(
            Finding(
                "starts", "Some chains began where the density is zero. Give each latent its true support."
            )
        )
    if any(finding.kind == "problem" for finding in findings):
        advice = "Raise burn_in and batches, or use ivi.fit, which can fall back on HMC."
        findings.append(Finding("adaptation", advice, kind="note"))
    return verdict(
        findings,
        float(draws.pareto_k),
        float(run.acceptance.mean()),
        correction="imh",
        ess=float(draws.precision.ess),
        r_hat=float(draws.precision.r_hat),
        modes=1 + len(problem.other_modes),
    )
