"""Independent Metropolis whose proposal adapts after every batch (Liu et al., 2024, Algorithms 2 to 4)."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from inclusive_vi.estimators.control_variates import accept_in_turn
from inclusive_vi.families.family import dense_map
from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.posterior.adaptive_run import Collected
from inclusive_vi.randomness import Noise, choose
from inclusive_vi.training.update import adam_step
from inclusive_vi.transport.local_gaussian import LocalGaussian

Gradient = Literal["stl", "dsvi"]

_TOTAL_DECAY = 0.01
_STARTING_DRAWS = 64


def decaying_rates(first: float, count: int) -> list[float]:
    """Step sizes that fall geometrically: the chain is ergodic because its adaptation dies away."""
    return [first * _TOTAL_DECAY ** (update / count) for update in range(count)]


class _Offer(NamedTuple):
    """A batch of proposals, (batch, chains, ...): as noise, whitened, and as the model takes them."""

    noise: Tensor
    whitened: Tensor
    points: Tensor
    log_density: Tensor
    slope: Tensor | None


class AdaptiveIMH:
    """Independent copies of the sampler side by side, each with its own proposal N(loc, factor factor').

    The proposals are learned in the coordinates that `whitening` makes standard normal.

    Args:
        loc: (chains, size).
        factor: Lower triangular, with a positive diagonal: (chains, size, size).
        gradient: Of the ELBO: "dsvi" (Algorithm 3), or "stl", sticking the landing (Algorithm 4).
    """

    def __init__(
        self,
        density: FullDensity,
        whitening: LocalGaussian,
        loc: Tensor,
        factor: Tensor,
        gradient: Gradient,
        noise: Noise,
    ) -> None:
        self.density, self.whitening, self.gradient, self.noise = density, whitening, gradient, noise
        self.whitening_log_determinant = dense_map(*whitening).log_determinant
        self.loc, self.factor = loc, factor
        # The diagonal is learned in logs: a step across zero would wreck the proposal.
        log_diagonal = factor.diagonal(dim1=1, dim2=2).log()
        parameters = torch.cat([loc[..., None], factor.diagonal_scatter(log_diagonal, dim1=1, dim2=2)], -1)
        self.carry = {"parameters": parameters}
        self.carry |= {name: torch.zeros_like(parameters) for name in ("first", "second", "mean")}
        self.carry |= {name: parameters.new_zeros(()) for name in ("steps", "count")}

    def adapt(self, batch_size: int, rates: Iterable[float]) -> None:
        """Burn-in. Adaptation sees only the proposals, so the chains need not run."""
        for rate in rates:
            self._update(self._offer(batch_size, with_slope=True), rate)

    def collect(self, batch_size: int, rates: Iterable[float]) -> Collected:
        """A batch of steps for each rate, and after it an update, unless the rate is zero."""
        state, state_density = self._start()
        batches, states = [], [self._unwhiten(state)[None]]
        for rate in rates:
            offer = self._offer(batch_size, with_slope=rate > 0)
            log_weights = offer.log_density - self._log_q(offer.noise)
            # The proposal has moved since the state was drawn, and so has the state's weight.
            state_weight = state_density - self._log_q(self._solve(self.factor, (state - self.loc)[None])[0])
            index, acceptance = accept_in_turn(
                state_weight, log_weights, self.noise.uniform(log_weights.shape)
            )
            chain = torch.arange(len(state), device=state.device)
            states.append(torch.cat([states[-1][-1:], offer.points])[index, chain])
            state = torch.cat([state[None], offer.whitened])[index[-1], chain]
            state_density = torch.cat([state_density[None], offer.log_density])[index[-1], chain]
            mean, factor = self._unwhiten(self.loc), self.whitening.factor @ self.factor
            batches.append((offer.points, offer.noise, log_weights, acceptance, mean[None], factor[None]))
            if rate > 0:
                self._update(offer, rate)
        return Collected(torch.cat(states), *map(torch.cat, zip(*batches, strict=True)))

    def _start(self) -> tuple[Tensor, Tensor]:
        """An importance resample, which leaves next to no burn-in."""
        offer = self._offer(_STARTING_DRAWS, with_slope=False)
        index = choose(offer.log_density - self._log_q(offer.noise), self.noise.normal(self.loc.shape[:1]))
        chain = torch.arange(len(index), device=index.device)
        return offer.whitened[index, chain], offer.log_density[index, chain]

    def _offer(self, count: int, with_slope: bool) -> _Offer:
        noise = self.noise.normal((count, *self.loc.shape))
        whitened = self.loc + torch.einsum("cij,bcj->bci", self.factor, noise)
        points = self._unwhiten(whitened)
        if not with_slope:
            return _Offer(noise, whitened, points, self.density(points), None)
        log_density, slope = self.density.with_gradient(points)
        return _Offer(noise, whitened, points, log_density, slope @ self.whitening.factor)

    def _update(self, offer: _Offer, rate: float) -> None:
        """Both printed directions ascend the ELBO, so Adam, which descends, gets their negative."""
        assert offer.slope is not None
        slope = offer.slope
        if self.gradient == "stl":
            slope = slope + self._solve(self.factor.mT, offer.noise, upper=True)
        usable = offer.log_density.isfinite() & slope.isfinite().all(-1)
        slope = slope.where(usable[..., None], 0.0)
        for_factor = torch.einsum("bci,bcj->cij", slope, offer.noise).tril() / len(slope)
        for_diagonal = for_factor.diagonal(dim1=1, dim2=2).mul_(self.factor.diagonal(dim1=1, dim2=2))
        if self.gradient == "dsvi":
            # The entropy's gradient is 1 / L_ii, which is 1 in logs; Algorithm 3 prints L_ii.
            for_diagonal += usable.to(slope.dtype).mean(0)[:, None]
        ascent = torch.cat([slope.mean(0)[..., None], for_factor], -1)
        self.carry["rate"] = ascent.new_tensor(rate)
        self.carry = adam_step(self.carry, {"gradient": -ascent}, {}, {})[0]
        self.loc, self.factor = self.carry["parameters"][..., 0], self.carry["parameters"][..., 1:].clone()
        self.factor.diagonal(dim1=1, dim2=2).exp_()

    def _unwhiten(self, whitened: Tensor) -> Tensor:
        return self.whitening.centre + whitened @ self.whitening.factor.mT

    def _log_q(self, noise: Tensor) -> Tensor:
        log_determinant = self.factor.diagonal(dim1=1, dim2=2).log().sum(-1)
        return normal_log_prob(noise).sum(-1) - log_determinant - self.whitening_log_determinant

    @staticmethod
    def _solve(factor: Tensor, vectors: Tensor, upper: bool = False) -> Tensor:
        return torch.linalg.solve_triangular(factor, vectors.permute(1, 2, 0), upper=upper).permute(2, 0, 1)
