"""A family's distribution at its present parameters: q."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from inclusive_vi.families.maps import Map
from inclusive_vi.modelling.densities import normal_log_prob


class Density(ABC):
    """A distribution over unconstrained points, (..., size), that draws from given standard normal noise."""

    @abstractmethod
    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Points from noise of shape (..., noise_size), and their log density."""

    @abstractmethod
    def log_prob(self, points: Tensor) -> Tensor: ...

    def sample(self, noise: Tensor) -> Tensor:
        return self.draw(noise)[0]

    def path_log_prob(self, points: Tensor) -> Tensor:
        """log q, differentiable through the points but not through q's parameters (sticking the landing)."""
        fixed = self.log_prob(points.detach())
        return self.log_prob(points) - fixed + fixed.detach()

    def gaussian_marginals(self) -> tuple[Tensor, Tensor] | None:
        """Each coordinate's mean and sd if q is Gaussian, and otherwise None."""
        return None

    def _labelled_loss(self, points: Tensor) -> Tensor | float:
        """What q adds to its loss for latents that some rows observe."""
        return 0.0


class Transported(Density):
    """A standard normal pushed through invertible maps, first to last. Its inverse whitens the posterior."""

    def __init__(self, maps: Sequence[Map]) -> None:
        self.maps = maps

    def push(self, white: Tensor) -> tuple[Tensor, Tensor]:
        points, total = self.maps[0].push(white)
        for step in self.maps[1:]:
            points, log_determinant = step.push(points)
            total = total + log_determinant
        return points, total

    def pull(self, points: Tensor) -> tuple[Tensor, Tensor]:
        white, total = self.maps[-1].pull(points)
        for step in reversed(self.maps[:-1]):
            white, log_determinant = step.pull(white)
            total = total + log_determinant
        return white, total

    def base_draw(self, noise: Tensor) -> Tensor:
        return noise

    def base_log_prob(self, white: Tensor) -> Tensor:
        return normal_log_prob(white).sum(-1)

    def sample(self, noise: Tensor) -> Tensor:
        return self.push(self.base_draw(noise))[0]

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        white = self.base_draw(noise)
        points, log_determinant = self.push(white)
        return points, self.base_log_prob(white) - log_determinant

    def log_prob(self, points: Tensor) -> Tensor:
        white, log_determinant = self.pull(points)
        return self.base_log_prob(white) - log_determinant


class Affine(Transported):
    """A `Transported` whose maps are all affine and shared by all rows. `origin` is a zero vector."""

    def __init__(self, maps: Sequence[Map], origin: Tensor) -> None:
        super().__init__(maps)
        self.origin = origin

    @property
    def mean(self) -> Tensor:
        return self.push(self.origin)[0]

    @property
    def variance(self) -> Tensor:
        mean, size = self.mean, len(self.origin)
        total = torch.zeros_like(mean)
        for axes in torch.arange(size, device=mean.device).split(256):
            columns = self.push(torch.nn.functional.one_hot(axes, size).to(mean.dtype))[0] - mean
            total = total + columns.square().sum(0)
        return total

    def gaussian_marginals(self) -> tuple[Tensor, Tensor] | None:
        return self.mean, self.variance.sqrt()
