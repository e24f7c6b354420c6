"""Hamiltonian Monte Carlo in the space that q whitens (transport score climbing, arXiv:2202.01841)."""

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.families.density import Density, Transported
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Kernel, KernelInfo, Shapes, State, chain_statistics
from inclusive_vi.kernels.trajectories import Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.modelling.target import LogDensityFunction, Target, value_and_gradient

_FEWEST_FOR_STEIN = 256


class HMC(Kernel):
    """HMC with a unit mass in q's noise space, so that a better q also makes a better sampler.

    Args:
        chains: The number of chains. They share one step size.
        steps: Leapfrog steps in a trajectory.
        step_size: The first step size.
        target_acceptance: The acceptance rate that the step size adapts towards, or None to keep it fixed.
    """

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
        if target.structure.all_shared:  # an encoder's q needs a batch
            _as_transported(family())

    def noise_shapes(self, row_axis: tuple[int, ...], size: int, noise_size: int) -> Shapes:
        return move_noise_shapes((self.chains, *row_axis), size)

    def init(self, position: Tensor, log_density: Tensor) -> State:
        return super().init(position, log_density) | {
            "step_size": torch.full_like(log_density, self.step_size)
        }

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        q = _as_transported(q)

        def whitened_density(white: Tensor) -> Tensor:
            points, log_determinant = q.push(white)
            return log_density(points) + log_determinant

        def evaluate(white: Tensor) -> tuple[Tensor, Tensor]:
            return value_and_gradient(whitened_density, white)

        with torch.no_grad():
            white = q.pull(state["position"])[0]
            start = Phase(white, *evaluate(white))
            end, move = hamiltonian_move(start, evaluate, state["step_size"], self.steps, noise)
            position, log_determinant = q.push(end.position)
            following = state | {
                "position": torch.where(move.accepted[..., None], position, state["position"]),
                "log_density": torch.where(
                    move.accepted, end.log_density - log_determinant, state["log_density"]
                ),
            }
            if self.target_acceptance is not None:
                # A slow rate for few chains: a step size that follows one chain's position biases it.
                rate = min(0.5, self.chains / 100)
                surplus = ((move.acceptance - self.target_acceptance) * ~move.walled).mean(0)
                following["step_size"] = state["step_size"] * (rate * surplus).exp()
        white, log_determinant = q.pull(following["position"])
        log_q = q.base_log_prob(white) - log_determinant
        # By Stein's identity this has the score's expectation under p, and it vanishes when q = p.
        with torch.no_grad():
            mismatch = end.gradient - value_and_gradient(q.base_log_prob, white)[1]
            share = _stein_share(start.gradient).expand_as(log_q)
        scores = torch.stack([log_q, -(mismatch * white).sum(-1)])
        statistics = chain_statistics(following["log_density"], log_q) | {
            "acceptance": move.acceptance.mean(),
            "step_size": state["step_size"].mean(),
            "divergences": move.diverged.to(position.dtype).mean(),
            "walls": move.walled.to(position.dtype).mean(),
        }
        plain = torch.stack([torch.ones_like(share), torch.zeros_like(share)])
        return following, KernelInfo(scores, plain, torch.stack([1 - share, share]), statistics)


def _as_transported(q: Density) -> Transported:
    if not isinstance(q, Transported):
        raise InclusiveVIError("HMC needs a family that is a map of noise, such as a Gaussian or a flow.")
    return q


def _stein_share(gradient: Tensor) -> Tensor:
    """The mixture of the two estimators with least variance for a Gaussian's mean: 1 / E[gradient^2].

    From few numbers it would follow the chains themselves and bias the result, so it is then zero.
    """
    if gradient.shape[0] * gradient.shape[-1] < _FEWEST_FOR_STEIN:
        return gradient.new_zeros(())
    return gradient.square().mean((0, -1)).reciprocal().clamp_max(1.0).nan_to_num(0.0)
