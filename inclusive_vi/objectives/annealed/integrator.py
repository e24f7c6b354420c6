"""The integrator that every kind of DAIS shares: uncorrected Hamiltonian steps from q towards p."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from inclusive_vi.families.density import Affine, Density, Transported
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.objectives.annealed.paced import Paced

#: The log density that steers step number k, at points in the latents' unconstrained coordinates.
Guide = Callable[[int, Tensor], Tensor]

_FIRST_PERSISTENCE = 0.9
_MOST_MULTIPLIED_OUT = 128  # coordinates; the cost is their cube


class Path(NamedTuple):
    """Where trajectories began and ended. exp(log p(end) - log_proposal) has expectation Z.

    Attributes:
        energy: The kinetic energy of the last step, which a diverging trajectory blows up.
    """

    start: Tensor
    end: Tensor
    log_proposal: Tensor
    energy: Tensor


class _Untransformed(Transported):
    """A base that is no map of noise is annealed in the latents' own coordinates."""

    def __init__(self, density: Density) -> None:
        self.density = density

    def push(self, white: Tensor) -> tuple[Tensor, Tensor]:
        return white, white.new_zeros(())

    def base_draw(self, noise: Tensor) -> Tensor:
        return self.density.sample(noise)

    def base_log_prob(self, white: Tensor) -> Tensor:
        return self.density.log_prob(white)


class _Product(NamedTuple):
    """Affine maps multiplied out, so that a step takes one matrix product and no triangular solve."""

    loc: Tensor
    matrix: Tensor
    log_determinant: Tensor

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return self.loc + source @ self.matrix, self.log_determinant

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError("a trajectory only pushes")


def _as_map(base: Density) -> Transported:
    if not isinstance(base, Transported):
        return _Untransformed(base)
    if not isinstance(base, Affine) or len(base.origin) > _MOST_MULTIPLIED_OUT:
        return base
    if all(isinstance(step, Diagonal) for step in base.maps):
        return base
    images, log_determinant = base.push(torch.cat([base.origin[None], torch.ones_like(base.origin).diag()]))
    product = copy.copy(base)
    product.maps = [_Product(images[0], images[1:] - images[0], log_determinant)]
    return product


class Annealer(Paced):
    """Learned step sizes, temperatures, momentum persistence and a diagonal mass.

    It moves in the coordinates where the base is standard, so a step size is in sds of the base, whatever
    the scales of the latents. The step size is linear in the temperature, as in Jankowiak and Phan (2022),
    but is kept in range by a sigmoid: a clipped one that reaches zero has no gradient to come back by.
    """

    energy_limit: Tensor
    lift: Tensor

    def __init__(self, size: int, steps: int, max_step_size: float) -> None:
        super().__init__()
        self.size, self.steps, self.max_step_size = size, steps, max_step_size
        self.step_logits = nn.Parameter(torch.full((2,), -2.0))  # at inverse temperatures 0 and 1
        self.log_increments = nn.Parameter(torch.zeros(steps))
        self.persistence_logit = nn.Parameter(torch.tensor(_FIRST_PERSISTENCE).logit())
        self.log_mass = nn.Parameter(torch.zeros(size))
        self.register_buffer("energy_limit", torch.tensor(math.inf))
        self.register_optional("lift", 0.0)  # added to the step's logits, which the optimiser holds

    @torch.no_grad()
    def set_pace(self, pace: float) -> None:
        """The trajectories stay as they are, but the parameters change, so it is for before training."""
        for parameter in self.parameters():
            parameter.mul_(self.pace / pace)
        self.pace.fill_(pace)

    @torch.no_grad()
    def set_step_size(self, step_size: float) -> None:
        """Set the mean of the step's logits, and leave every parameter as it is."""
        logit = self.lift.new_tensor(step_size / self.max_step_size).logit(1e-12)
        self.lift.copy_(logit - self.pace * self.step_logits.mean())

    @property
    def step_size(self) -> Tensor:
        return self.schedule()[1].mean()

    def schedule(self) -> tuple[Tensor, Tensor]:
        """Each step's inverse temperature and size."""
        temperatures = (self.pace * self.log_increments).softmax(0).cumsum(0)
        first, last = (self.max_step_size * (self.pace * self.step_logits + self.lift).sigmoid()).unbind()
        return temperatures, first + (last - first) * temperatures

    def diverged(self, path: Path) -> Tensor:
        return ~(path.energy <= self.energy_limit)

    def forward(self, base: Density, guide: Guide, start_noise: Tensor, momentum_noise: Tensor) -> Path:
        """`momentum_noise` is (steps, ..., size): the first momentum, then each refresh."""
        base = _as_map(base)
        temperatures, step_sizes = self.schedule()
        # Momenta are held as M^(-1/2) v, which is standard normal; the mass then only scales the steps.
        strides = step_sizes[:, None] * (-0.5 * self.pace * self.log_mass).exp()
        logit = self.pace * self.persistence_logit
        persistence = logit.sigmoid()
        refresh = ((1 + persistence) * (-logit).sigmoid()).sqrt()
        position = start = base.base_draw(start_noise)
        momentum = heating = torch.zeros_like(position)
        for step, (temperature, stride, fresh) in enumerate(
            zip(temperatures, strides, momentum_noise, strict=True)
        ):
            momentum = persistence * momentum + refresh * fresh if step else fresh
            position = position + 0.5 * stride * momentum
            kick = stride * _force(base, guide, step, temperature, position)
            heating = heating + kick * (momentum + 0.5 * kick)
            momentum = momentum + kick
            position = position + 0.5 * stride * momentum
        end, log_determinant = base.push(position)
        log_proposal = base.base_log_prob(start) - log_determinant + heating.sum(-1)
        return Path(base.push(start)[0].detach(), end, log_proposal, 0.5 * momentum.detach().square().sum(-1))


def _force(base: Transported, guide: Guide, step: int, temperature: Tensor, position: Tensor) -> Tensor:
    def tempered(white: Tensor) -> Tensor:
        points, log_determinant = base.push(white)
        guided = (guide(step, points) + log_determinant).sum()
        return temperature * guided + (1 - temperature) * base.base_log_prob(white).sum()

    return slope(tempered, position)[1]


def slope(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """A scalar function's value and gradient, both differentiable unless gradients are off outside."""
    learning = torch.is_grad_enabled()
    with torch.enable_grad():
        # A node of its own, so that what else `function` holds is not differentiated through `point`.
        point = point.view_as(point) if learning and point.requires_grad else point.detach().requires_grad_()
        value = function(point)
        (gradient,) = torch.autograd.grad(value, point, create_graph=learning, materialize_grads=True)
    return (value if learning else value.detach()), gradient
