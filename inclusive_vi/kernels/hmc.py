"""Hamiltonian Monte Carlo in the space that q whitens (transport score climbing, arXiv:2202.01841)."""

from functools import partial

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.families.density import Density, Transported
from inclusive_vi.families.family import Family
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.kernels.kernel import Kernel, KernelInfo, Shapes, State, chain_statistics, steered
from inclusive_vi.kernels.trajectories import Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.modelling.target import LogDensityFunction, Target, reject_non_finite, value_and_gradient

_FEWEST_FOR_STEIN, _DRAWS_FOR_SCALES = 256, 8


class HMC(Kernel):
    """HMC with a unit mass in q's noise space, so that a better q also makes a better sampler.

    For an encoder that is no map of noise, the mass comes from the spread of a few of its draws.

    Args:
        chains: The number of chains. They share one step size, as all rows do.
        steps: Leapfrog steps in a trajectory.
        step_size: The first step size.
        target_acceptance: The acceptance rate that the step size adapts towards, or None to keep it fixed.
    """

    evaluates_states = True
    tuned = ("step_size",)

    def __init__(
        self,
        *,
        chains: int = 64,
        steps: int = 5,
        step_size: float = 0.3,
        target_acceptance: float | None = 0.8,
    ) -> None:
        require_at_least(1, chains=chains, steps=steps)
        if not step_size > 0 or not (target_acceptance is None or 0 < target_acceptance < 1):
            raise InclusiveVIError("HMC needs a positive step_size, and a target_acceptance between 0 and 1.")
        self.chains, self.steps, self.step_size = chains, steps, step_size
        self.target_acceptance = target_acceptance

    def check(self, target: Target, family: Family) -> None:
        if target.space.discrete or not target.differentiable:
            raise InclusiveVIError(
                "HMC needs gradients, which discrete latents and code outside torch do not have. "
                "Use ParallelIMH or CIS."
            )
        if target.shared_space.latents and not isinstance(family(), Transported):
            raise InclusiveVIError("HMC needs a family that is a map of noise, such as a Gaussian or a flow.")

    def noise_shapes(self, row_axis: tuple[int, ...], size: int, noise_size: int) -> Shapes:
        scales: Shapes = {"scales": (_DRAWS_FOR_SCALES, *row_axis, noise_size)} if row_axis else {}
        return move_noise_shapes((self.chains, *row_axis), size) | scales

    def init(self, position: Tensor, log_density: Tensor) -> State:
        step_size = log_density.new_full(log_density.shape[:1], self.step_size)
        return super().init(position, log_density) | {"step_size": step_size}

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        whitening = q if isinstance(q, Transported) else _by_moments(q, noise["scales"])
        following, end, share, statistics = self._move(state, log_density, whitening, noise)
        if whitening is not q:
            log_q = q.log_prob(following["position"])[None]
            statistics |= chain_statistics(following["log_density"], log_q[0])
            return following, KernelInfo(log_q, torch.ones_like(log_q), torch.ones_like(log_q), statistics)
        white, log_determinant = whitening.pull(following["position"])
        log_q = whitening.base_log_prob(white) - log_determinant
        # By Stein's identity this has the score's expectation under p, and it vanishes when q = p.
        mismatch = end.gradient - value_and_gradient(whitening.base_log_prob, white)[1]
        scores, share = torch.stack([log_q, -(mismatch * white).sum(-1)]), share.expand_as(log_q)
        statistics |= chain_statistics(following["log_density"], log_q)
        plain = torch.stack([torch.ones_like(share), torch.zeros_like(share)])
        return following, KernelInfo(scores, plain, torch.stack([1 - share, share]), statistics)

    @torch.no_grad()
    def _move(
        self, state: State, log_density: LogDensityFunction, whitening: Transported, noise: State
    ) -> tuple[State, Phase, Tensor, dict[str, Tensor]]:
        """The next state, also in whitened terms, the share of Stein's estimator, and statistics."""

        def whitened_density(white: Tensor) -> Tensor:
            points, log_determinant = whitening.push(white)
            return log_density(points) + log_determinant

        evaluate = partial(value_and_gradient, whitened_density)
        white, first_determinant = whitening.pull(state["position"])
        start, step_size = Phase(white, *evaluate(white)), state["step_size"].mean()
        end, move = hamiltonian_move(start, evaluate, step_size, self.steps, noise)
        position, log_determinant = whitening.push(end.position)
        log_determinant = torch.where(move.accepted, log_determinant, first_determinant)
        following = state | {
            "position": torch.where(move.accepted[..., None], position, state["position"]),
            "log_density": reject_non_finite(end.log_density - log_determinant),
        }
        if self.target_acceptance is not None:
            surplus = (move.acceptance - self.target_acceptance) * ~move.bounded
            following["step_size"] = steered(state["step_size"], surplus)
        statistics = {
            "acceptance": move.acceptance.mean(),
            "step_size": step_size,
            "divergences": move.diverged.to(position.dtype).mean(),
            "walls": move.bounded.to(position.dtype).mean(),
        }
        return following, end, _stein_share(start.gradient), statistics


@torch.no_grad()
def _by_moments(q: Density, noise: Tensor) -> Transported:
    sd, mean = torch.std_mean(q.sample(noise), 0)
    return Transported([Diagonal(mean, sd.log())])


def _stein_share(gradient: Tensor) -> Tensor:
    """The mixture of the two estimators with least variance for a Gaussian's mean: 1 / E[gradient^2].

    From few numbers it would follow the chains themselves and bias the result, so it is then zero.
    """
    if gradient.numel() < _FEWEST_FOR_STEIN:
        return gradient.new_zeros(())
    return gradient.square().mean().reciprocal().clamp_max(1.0).nan_to_num(0.0)
