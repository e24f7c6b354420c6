"""Markovian score climbing (Naesseth, Lindsten and Blei, 2020)."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.component import resolve
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.continuous_encoders import ContinuousEncoder
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.cis import CIS
from inclusive_vi.kernels.hmc import HMC
from inclusive_vi.kernels.kernel import Kernel, Shapes, State
from inclusive_vi.modelling.model_checks import finite_points
from inclusive_vi.modelling.row_samples import subsample
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.simulated import simulated_points
from inclusive_vi.modelling.target import FullDensity, Target, count_rows, reject_non_finite
from inclusive_vi.objectives.default_kernels import (
    ROW_PROPOSALS,
    default_kernel,
    fallback_kernel,
    require_match,
)
from inclusive_vi.objectives.objective import Objective, Step, batch_log_density, patience_for
from inclusive_vi.objectives.population_climb import at_centre, population_step, set_up_units
from inclusive_vi.objectives.simulated_pairs import pairs_loss
from inclusive_vi.randomness import Noise

_LOWEST_ACCEPTANCE, _LOWEST_EFFECTIVE_SHARE = 0.2, 0.15
_FRESH_PAIRS, _DEEP_ROWS, _DEEP_RATE = 384, 256, 0.006
_TRIAL_ROWS, _SHARED_DRAWS, _POPULATION_PATIENCE = 256, 2, 40

_TRIES = 64  # to start some chain where the density is finite


class MSC(Objective):
    """Minimises KL(p || q) by climbing the score of q at the states of persistent Markov chains.

    A model's own parameters climb the gradient of log p at the same states (Fisher's identity).

    A simulated pair is an exact posterior draw. So fresh `Simulations` need no chains, and those of a fixed set
    start at their own latents.

    Args:
        kernel: The Markov kernel. By default ParallelIMH for shared latents, giving way to HMC if its
            proposals stop being accepted; HMC for a ConditionalGaussian; CSMC for a state-space model.
            Per-row latents get CIS if they are few, and otherwise moves that follow the gradient.
        control_variate: Subtract the score at the proposals, which has expectation zero. It has
            no effect with CSMC, whose resampled particles are not draws from q.
        batch_size: Rows in an update. Exact for per-row latents, where the default is 128: 256 for a learned
            model with many continuous latents, 384 fresh simulations, or 32 series.
        subset_average: Allow minibatches of shared latents, which fit a perturbed posterior.
        encoder: For per-row latents under shared ones, which `family` then covers. By default the one that
            those per-row latents would get alone.
    """

    watched = "log_weight"
    learns_parameters = True

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        control_variate: bool = True,
        batch_size: int | None = None,
        subset_average: bool = False,
        encoder: Family | None = None,
    ) -> None:
        super().__init__()
        self.chosen_kernel = None if kernel is None else resolve(kernel, Kernel)
        self.control_variate = control_variate
        self.batch_size, self.subset_average = batch_size, subset_average
        self.encoder = None if encoder is None else resolve(encoder, Family)
        self.fell_back = False

    def setup(self, target: Target, family: Family) -> None:
        if target.structure.nested or self.encoder is not None:
            target, self.encoder = set_up_units(target, self.encoder)
            family, self.learning_rate = self.encoder, self.encoder.learning_rate
        self.fresh = target.schema.simulations == "fresh"
        if self.fresh:
            self._expect_fresh_pairs(target)
        self.first_kernel = kernel = self.chosen_kernel or default_kernel(target, family)
        if self.encoder is not None and self.chosen_kernel is None and isinstance(kernel, CIS):
            self.first_kernel = kernel = CIS(proposals=ROW_PROPOSALS, chains=_SHARED_DRAWS)
        self.fallback = None if self.chosen_kernel else fallback_kernel(kernel, target, family)
        require_match(kernel, target)
        learned = target.learns and not (self.chosen_kernel or target.schema.simulations)
        self.deep = learned and isinstance(kernel, HMC) and isinstance(family, ContinuousEncoder)
        if self.deep:  # a decoder's progress is by the epoch, so longer and fewer steps cost less
            self.batch_size = self.batch_size or min(_DEEP_ROWS, target.schema.rows)
            self.learning_rate = max(family.learning_rate, min(2.5 * family.learning_rate, _DEEP_RATE))
        if not kernel.sequential:
            self.refuse_structures(target)
            self.settle_batch_size(target, exact=False, subset_average=self.subset_average)
        else:
            self._settle_series_batch(target, family)
        kernel.check(target, family)
        by_row = bool(target.row_axis(1))
        state = kernel.init(torch.zeros(1, 1, 1), torch.zeros(1, 1)) if by_row and not self.fresh else {}
        self.row_state = tuple(name for name in state if name not in kernel.tuned)
        # A chain drawn before training would be far behind q by the end of a long first epoch, and drag it back.
        self.late_start = by_row and not (
            self.chosen_kernel or kernel.sequential or target.schema.simulations
        )
        self.density_changes = (
            target.learns or self.late_start or (not by_row and self.batch_size is not None)
        )

    def _expect_fresh_pairs(self, target: Target) -> None:
        if self.chosen_kernel is not None:
            raise InclusiveVIError(
                "Fresh simulations are exact posterior draws, so no kernel moves them. Use MSC with no kernel, "
                "or give Simulations a count."
            )
        self.watched, self.batch_size = "cross_entropy", self.batch_size or _FRESH_PAIRS

    @property
    def kernel(self) -> Kernel:
        return self.fallback if self.fell_back and self.fallback else self.first_kernel

    def get_extra_state(self) -> dict[str, Any]:
        return {"fell_back": self.fell_back, "tuned": list(self.first_kernel.tuned)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.fell_back = state["fell_back"]
        # Earlier releases gave rows CIS however many their latents, so such chains have no step size.
        if (
            self.row_state
            and self.chosen_kernel is None
            and self.first_kernel.tuned
            and not state.get("tuned")
        ):
            self.first_kernel = CIS(proposals=ROW_PROPOSALS)

    def patience(self, target: Target, family: Family) -> int:
        if (
            self.encoder is not None
        ):  # the correction asks little of it, unless parameters are learned beside it
            return self.encoder.patience if target.learns else max(family.patience, _POPULATION_PATIENCE)
        return family.patience if family.suits_hmc else patience_for(self.kernel.draws, target, family)

    def review(self, statistics: Mapping[str, float]) -> str | None:
        if self.fallback is None or self.fell_back:
            return None
        acceptance, effective, chains = statistics["acceptance"], statistics["ess"], self.kernel.chains
        # In high dimension q overfits a few stuck chains, which keeps the acceptance high.
        if not (acceptance < _LOWEST_ACCEPTANCE or effective < _LOWEST_EFFECTIVE_SHARE * chains):
            return None
        self.fell_back = True
        return (
            f"Independent proposals stopped working (acceptance {acceptance:.0%}, effective sample size "
            f"{effective:.0f} of {chains}), so training moved to HMC."
        )

    def initialise(self, target: Target, family: Family, rows: Rows, noise: Noise) -> None:
        if self.encoder is not None:
            target, family = at_centre(target, family), self.encoder
            with torch.no_grad():
                family.initialise(target, rows.stand_in())
        if self.deep and isinstance(family, ContinuousEncoder):
            family._start_at_components(rows)

    @torch.no_grad()
    def initial_state(self, target: Target, family: Family, rows: Rows, noise: Noise) -> State:
        if self.fresh:
            return {}
        if self.encoder is not None:
            target, family = at_centre(target, family), self.encoder
        if self.late_start:
            first = _row_chains(target, family, subsample(rows, _TRIAL_ROWS, noise), 1, noise)[0]
            position = first.new_zeros((self.kernel.chains, rows.count, first.shape[-1]))
            return self.kernel.init(position, torch.full_like(position[..., 0], -math.inf))
        start = _row_chains if self.row_state else shared_chains
        return (self.fallback or self.kernel).init(*start(target, family, rows, self.kernel.chains, noise))

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        if self.fresh:
            return {}
        chains, width = self.kernel.chains, (self.encoder or family).noise_size
        if self.encoder is None:
            shapes = self.kernel.noise_shapes(target.row_axis(rows), target.space.size, width)
        else:
            shapes = self.kernel.noise_shapes((rows,), target.row_space.size, width)
            shapes["shared"] = (chains, family.noise_size)
        return shapes | {"start": (chains, rows, width)} if self.late_start else shapes

    def method_for(self, update: int) -> str:
        return "on_pairs" if self.fresh else "forward"

    def on_pairs(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        loss, statistics = pairs_loss(target, family, batch)
        return Step(loss, state, statistics)

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        log_density = getattr(batch, "log_density", None) or partial(batch_log_density, target, batch=batch)
        q = (self.encoder or family)(batch)
        if self.late_start:  # a chain with no density has not begun, or has nothing to lose
            with torch.no_grad():
                waiting = state["log_density"].isneginf()[..., None]
                state = state | {
                    "position": torch.where(waiting, q.sample(noise["start"]), state["position"])
                }
        if self.encoder is not None:
            return population_step(
                target, family(), q, self.kernel, state, batch, noise, self.control_variate
            )
        if self.density_changes:
            state = self.kernel.under_new_density(state, log_density)
        state, info = self.kernel.step(state, log_density, q, noise)
        weights = info.controlled_weights if self.control_variate else info.weights
        loss = -(weights * info.log_q).sum(0).mean() + q._labelled_loss(state["position"])
        if target.learns:
            log_p = log_density(state["position"]) if info.log_density is None else info.log_density
            # A row whose chain has yet to find a possible state must not hold up the others.
            loss = loss - log_p.masked_fill(log_p.isneginf(), 0.0).mean()
        return Step(loss, state, info.statistics)


def shared_chains(
    target: Target, family: Family, rows: Rows, chains: int, noise: Noise
) -> tuple[Tensor, Tensor]:
    """Draws from q with a finite density, and that density."""
    density = FullDensity(target, rows)
    position = family().sample(noise.normal((chains, family.noise_size)))
    log_density = density(position)
    if not log_density.isfinite().all():
        spare = family().sample(noise.normal((max(64, 4 * chains), family.noise_size)))
        position = torch.cat([position[log_density.isfinite()], spare[density(spare).isfinite()]])
        if not len(position):
            position = finite_points(density, 2 * chains, noise)
        position = position[torch.arange(chains) % len(position)]
        log_density = density(position)
    return position, log_density


def _row_chains(
    target: Target, family: Family, rows: Rows, chains: int, noise: Noise
) -> tuple[Tensor, Tensor]:
    positions: list[Tensor] = []
    densities = []
    for batch in rows.chunks(2048):
        if target.model.sequential:  # a series may have parameters of its own
            first = sum(position.shape[1] for position in positions)
            batch["row"] = first + torch.arange(count_rows(batch), device=rows.device)
        for _ in range(_TRIES):  # a whole path may cross a bound at any step
            position = family(batch).sample(noise.normal((chains, count_rows(batch), family.noise_size)))
            if target.schema.simulations:
                own = simulated_points(target, batch)
                position = own.where(own.isfinite(), position)
            if (density := reject_non_finite(target.log_density(position, batch))).isfinite().any():
                break
        positions.append(position)
        densities.append(density)
    if not any(density.isfinite().any() for density in densities):
        raise InclusiveVIError(
            "The log density was NaN or infinite for every row. Check the data and the supports."
        )
    return torch.cat(positions, 1), torch.cat(densities, 1)
