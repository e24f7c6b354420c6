"""The log density and its gradient in the space that q whitens, by the fastest means at hand."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from inclusive_vi.compiling.on_demand import OnDemand
from inclusive_vi.compiling.tracing import Trace
from inclusive_vi.errors import logger
from inclusive_vi.families.density import Affine, Transported
from inclusive_vi.families.maps import Dense
from inclusive_vi.kernels.trajectories import Evaluate
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import FullDensity, value_and_gradient

_CALLS_THAT_REPAY_TRACING = 1500


def pulled_back(
    with_gradient: Evaluate, push: Callable[[Tensor], tuple[Tensor, Tensor]], white: Tensor
) -> tuple[Tensor, Tensor]:
    """The map and then the density, each by its own means."""
    with torch.enable_grad():
        white = white.detach().requires_grad_()
        points, log_determinant = push(white)
        log_density, gradient = with_gradient(points.detach())
        (white_gradient,) = torch.autograd.grad((points * gradient).sum() + log_determinant.sum(), white)
    return log_density + log_determinant.detach(), white_gradient


class WhitenedDensity:
    """For shared latents, the map and the model are compiled as one function. Otherwise a long run traces them."""

    def __init__(self, density: FullDensity, q: Transported, white: Tensor) -> None:
        self.density, self.chains = density, len(white)
        self.push = (
            _one_product(q).push if isinstance(q, Affine) and white.shape[1] <= DENSE_LIMIT else q.push
        )
        compiles = density.compile(q.push(white)[0]) is not None and density.fits_one_call(16)
        self.compiled = OnDemand(self._whole if compiles else None, quiet=True).now(white)
        self._traced: Callable[[Tensor], Sequence[Tensor]] | None = None
        self._calls = 0

    def __call__(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """Of points with an axis for the one unit, (chains, 1, size)."""
        flat = white.squeeze(1)
        value, gradient = (self.compiled or self._in_torch(flat))(flat)
        return value.unsqueeze(1), gradient.unsqueeze(1)

    def _in_torch(self, white: Tensor) -> Callable[[Tensor], Sequence[Tensor]]:
        if len(white) != self.chains:
            return self._in_turn
        self._calls += 1
        if self._calls == _CALLS_THAT_REPAY_TRACING and self.density.fits_one_call(len(white)):
            try:
                with self.density.target.batcher.tolerating():
                    self._traced = Trace(self._whole, [white.clone()])
            except Exception as error:  # whatever cannot be traced can still be run
                logger.debug(f"The density is not traced: {error}")
        return self._traced or self._in_turn

    def _whole(self, white: Tensor) -> tuple[Tensor, Tensor]:
        def log_density(source: Tensor) -> Tensor:
            points, log_determinant = self.push(source)
            return self.density.whole(points) + log_determinant

        return value_and_gradient(log_density, white)

    def _in_turn(self, white: Tensor) -> tuple[Tensor, Tensor]:
        return pulled_back(self.density.with_gradient, self.push, white)


@torch.no_grad()
def _one_product(q: Affine) -> Dense:
    """For pushing only. The columns are derivatives, since differences would lose them beside a large mean."""
    with torch.enable_grad():
        origins = q.origin.expand(len(q.origin), -1).clone().requires_grad_()
        points, log_determinant = q.push(origins)
        (factor,) = torch.autograd.grad(points.diagonal().sum(), origins)
    return Dense(points[0].detach(), factor, factor[:0], log_determinant.detach())
