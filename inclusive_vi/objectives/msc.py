"""Markovian score climbing (Naesseth, Lindsten and Blei, 2020)."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from inclusive_vi.component import resolve
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.cis import CIS
from inclusive_vi.kernels.csmc import CSMC
from inclusive_vi.kernels.hmc import HMC
from inclusive_vi.kernels.kernel import Kernel, Shapes, State
from inclusive_vi.kernels.parallel_imh import ParallelIMH
from inclusive_vi.modelling.model_checks import finite_points
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import FullDensity, Target, count_rows, reject_non_finite
from inclusive_vi.objectives.elbo import ELBO
from inclusive_vi.objectives.objective import Objective, Step, batch_log_density, default_draws, patience_for
from inclusive_vi.objectives.rws import RWS
from inclusive_vi.randomness import Noise

_LOWEST_ACCEPTANCE, _LOWEST_EFFECTIVE_SHARE = 0.2, 0.15
_ROW_PROPOSALS, _MANY_LATENTS = 9, 16


class MSC(Objective):
    """Minimises KL(p || q) by climbing the score of q at the states of persistent Markov chains.

    A model's own parameters climb the gradient of log p at the same states (Fisher's identity). A row's state is an
    epoch old, which holds a deep model back while it learns fast. So with 16 latents or more in a row, and no
    kernel named, training opens without chains: with 2,000 updates of the ELBO, or else 1,000 of RWS. Such chains
    seldom move, so q then takes RWS's sleep gradient too, if the model can simulate, lest it memorise their states.

    Args:
        kernel: The Markov kernel. By default ParallelIMH for shared latents, giving way to HMC if its
            proposals stop being accepted; HMC for a ConditionalGaussian;
            CIS for per-row latents; CSMC for a state-space model.
        control_variate: Subtract the score at the proposals, which has expectation zero. It has
            no effect with CSMC, whose resampled particles are not draws from q.
        batch_size: Rows in an update. Exact for per-row latents, where the default is 128.
        subset_average: Allow minibatches of shared latents, which fit a perturbed posterior.
    """

    watched = "log_weight"
    opener: ELBO | RWS

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        control_variate: bool = True,
        batch_size: int | None = None,
        subset_average: bool = False,
    ) -> None:
        super().__init__()
        self.chosen_kernel = None if kernel is None else resolve(kernel, Kernel)
        self.control_variate = control_variate
        self.batch_size, self.subset_average = batch_size, subset_average
        self.fell_back = False

    def setup(self, target: Target, family: Family) -> None:
        shared = target.structure.all_shared
        self.first_kernel = self.chosen_kernel or _default_kernel(target, family)
        _require_match(self.first_kernel, target)
        if not self.first_kernel.sequential:
            self.refuse_structures(target)
            self.settle_batch_size(target, exact=False, subset_average=self.subset_average)
        elif self.batch_size is not None:
            raise InclusiveVIError(
                "A state-space model is fitted on all of its series at once. Remove batch_size."
            )
        self.first_kernel.check(target, family)
        hmc_can_run = shared and target.differentiable and isinstance(family(), Transported)
        hmc_can_run &= not isinstance(self.first_kernel, HMC)
        self.fallback = (
            HMC(chains=self.first_kernel.chains) if hmc_can_run and self.chosen_kernel is None else None
        )
        self.row_state = (
            () if shared else tuple(self.first_kernel.init(torch.zeros(1, 1, 1), torch.zeros(1, 1)))
        )
        self.density_changes = target.learns or (shared and self.batch_size is not None)
        self.wake_sleep: RWS | None = None
        deep = target.structure.amortised and target.learns and target.space.size >= _MANY_LATENTS
        if deep and self.chosen_kernel is None:
            smooth = family.reparameterised and target.differentiable and not target.batcher.walls
            self.wake_sleep = RWS(draws=_ROW_PROPOSALS)
            self.opener, self.opening = (ELBO(), 2000) if smooth else (self.wake_sleep, 1000)
            for part in {self.wake_sleep, self.opener}:
                part.setup(target, family)

    def method_for(self, update: int) -> str:
        return "open" if update < self.opening else "forward"

    def open(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        """The chains wait. Their first states are so poor that any later proposal displaces them."""
        draws = noise["proposal"][: self.opener.draws, 0]
        loss, _, statistics = self.opener(target, family, state, batch, noise | {"draws": draws})
        return Step(loss, state, statistics | {self.watched: statistics[self.opener.watched]})

    @property
    def kernel(self) -> Kernel:
        return self.fallback if self.fell_back and self.fallback else self.first_kernel

    def get_extra_state(self) -> dict[str, Any]:
        return {"fell_back": self.fell_back}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.fell_back = state["fell_back"]

    def patience(self, target: Target, family: Family) -> int:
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

    @torch.no_grad()
    def initial_state(self, target: Target, family: Family, rows: Rows, noise: Noise) -> State:
        start = shared_chains if target.structure.all_shared else _row_chains
        return (self.fallback or self.kernel).init(*start(target, family, rows, self.kernel.chains, noise))

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        dreams = self.wake_sleep.noise_shapes(target, family, rows) if self.wake_sleep else {}
        dreams.pop("draws", None)  # the opening takes the kernel's
        return dreams | self.kernel.noise_shapes(target.row_axis(rows), target.space.size, family.noise_size)

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        shortcut = None if is_in_torch_dispatch_mode() else target.shortcut  # a trace could not see into it
        log_density = shortcut or partial(batch_log_density, target, batch=batch)
        sweeps = type(self.kernel) is CSMC  # it reads no old density, and leaves its new one with a graph
        if self.density_changes and not sweeps:
            state = self.kernel.under_new_density(state, log_density)
        state, info = self.kernel.step(state, log_density, family(batch), noise)
        weights = info.controlled_weights if self.control_variate else info.weights
        loss = -(weights * info.log_q).sum(0).mean()
        if target.learns:
            loss = loss - (state["log_density"] if sweeps else log_density(state["position"])).mean()
        if sweeps:
            state = state | {"log_density": state["log_density"].detach()}
        step = Step(loss, state, info.statistics)
        return self.wake_sleep.with_sleep(step, target, family, batch, noise) if self.wake_sleep else step


def _default_kernel(target: Target, family: Family) -> Kernel:
    if family.suits_hmc and target.differentiable:
        return HMC(chains=32, steps=2)
    if target.structure.all_shared:
        return ParallelIMH(chains=default_draws(target, 128, 1))
    return CSMC() if target.structure.in_time else CIS(proposals=_ROW_PROPOSALS)


def _require_match(kernel: Kernel, target: Target) -> None:
    name, model = type(kernel).__name__, type(target.model).__name__
    if kernel.sequential and not target.structure.in_time:
        raise InclusiveVIError(
            f"{name} moves the paths of a StateSpaceModel in time, and {model} is not one. Use ParallelIMH "
            "or CIS."
        )
    if target.structure.in_time and not kernel.sequential:
        raise InclusiveVIError(
            f"{name} proposes whole paths at once, which are rarely accepted in a long series. For the "
            f"state-space model {model}, use CSMC."
        )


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
    positions, densities = [], []
    for batch in [rows.take()] if target.structure.in_time else rows.chunks(2048):
        positions.append(family(batch).sample(noise.normal((chains, count_rows(batch), family.noise_size))))
        densities.append(reject_non_finite(target.log_density(positions[-1], batch)))
    if not any(density.isfinite().any() for density in densities):
        raise InclusiveVIError(
            "The log density was NaN or infinite for every row. Check the data and the supports."
        )
    return torch.cat(positions, 1), torch.cat(densities, 1)
