"""The twisted Gaussian family over the paths of a state-space model (Naesseth et al., 2020, supplement)."""

from typing import cast

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.families.twist import Twist
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.modelling.target import Target


class TwistedPaths(Density):
    """q(z_t | z_t-1) is proportional to p(z_t | z_t-1) psi_t(z_t). Points are (..., series, steps * size)."""

    def __init__(self, dynamics: Dynamics, twist: Twist) -> None:
        self.dynamics, self.twist = dynamics, twist

    @torch.no_grad()
    def sample(self, noise: Tensor) -> Tensor:
        dynamics, algebra = self.dynamics, self.dynamics.algebra
        states: list[Tensor] = []
        for twist, white in zip(
            self.twist.by_step(), dynamics.to_paths(noise).unbind(dynamics.time_axis), strict=True
        ):
            proposal = twist.tilt(algebra, dynamics.transition(states[-1]) if states else dynamics.initial())
            states.append(proposal.mean + algebra.apply(proposal.factor, white))
        return dynamics.to_points(torch.stack(states, dynamics.time_axis))

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        points = self.sample(noise)
        return points, self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        algebra, paths = self.dynamics.algebra, self.dynamics.to_paths(points)
        with torch.no_grad():  # the model's parameters follow the likelihood alone, and not q's fit
            priors = self.dynamics.priors(paths)
            log_prior = priors.log_prob(algebra, paths)
        return (
            log_prior + self.twist.log(algebra, paths) - self.twist.tilt(algebra, priors).log_normaliser
        ).sum(-2)


class TwistedGaussian(Family):
    """The model's own transitions, each tilted by a learned Gaussian potential that looks ahead to the data.

    It holds the exact posterior of a linear Gaussian model. Each potential is learned around a fixed centre
    and in fixed units, so that one step size suits states of any scale.
    """

    reparameterised = False
    learning_rate = 0.03
    patience = 60
    centre: Tensor
    whitener: Tensor
    _target: Target

    @property
    def model(self) -> StateSpaceModel:
        """The target's, which a finished fit swaps for a copy that no later fit can change."""
        return cast(StateSpaceModel, self._target.model)

    def setup(self, target: Target) -> None:
        model = target.model
        if not isinstance(model, StateSpaceModel):
            raise InclusiveVIError(
                f"TwistedGaussian follows a StateSpaceModel in time, and {type(model).__name__} is not one. "
                "Leave the family at its default."
            )
        object.__setattr__(self, "_target", target)  # not a submodule, since it is stored apart
        self.noise_size = target.space.size
        zeros = torch.zeros(target.schema.shape("y")[0], target.schema.rows, *model.state_shape)
        self.register_buffer("centre", zeros.clone())
        self.register_buffer("whitener", model.algebra.diagonal(zeros + 1))
        self.pull = nn.Parameter(zeros.clone())
        self.stiffness = nn.Parameter(model.algebra.diagonal(zeros.clone()))

    def initialise(self, target: Target, rows: Rows) -> None:
        """Nearly flat twists, around the prior's central path."""
        dynamics = self.model.dynamics(rows.take())
        flat = Twist(*(torch.zeros_like(part) for part in (self.centre, self.pull, self.stiffness)))
        points = TwistedPaths(dynamics, flat).sample(dynamics.to_points(flat.centre))
        self.start_at(dynamics, flat._replace(centre=dynamics.to_paths(points)))

    @torch.no_grad()
    def start_at(self, dynamics: Dynamics, twist: Twist) -> None:
        """Begin at these twists, in units of the proposals' own spread."""
        algebra = dynamics.algebra
        factor = twist.tilt(algebra, dynamics.priors(twist.centre)).factor
        root = algebra.root(algebra.times(factor, algebra.transpose(factor)))
        precision = algebra.plus_identity(
            algebra.sandwich(root, twist.precision), 1e-4
        )  # zero would be a saddle
        inverse = algebra.invert(algebra.root(algebra.plus_identity(precision)))
        slope = algebra.apply(algebra.transpose(root), twist.slope)
        self.centre.copy_(twist.centre)
        self.whitener.copy_(algebra.invert(root))
        self.stiffness.copy_(algebra.root(precision))
        self.pull.copy_(algebra.apply(algebra.transpose(inverse), algebra.apply(inverse, slope)))

    def forward(self, batch: Batch | None = None) -> TwistedPaths:
        if not batch:
            raise InclusiveVIError("This needs the series: load with ivi.load(path, data=your_data).")
        algebra = self.model.algebra
        precision = algebra.times(self.stiffness, algebra.transpose(self.stiffness))
        # `pull` is a slope where the twist is weak and a location where it is strong, so it stays near 1.
        slope = self.pull + algebra.apply(precision, self.pull)
        twist = Twist(
            self.centre,
            algebra.apply(algebra.transpose(self.whitener), slope),
            algebra.sandwich(self.whitener, precision),
        )
        return TwistedPaths(self.model.dynamics(batch), twist)


def twisted_paths(q: Density) -> TwistedPaths:
    if not isinstance(q, TwistedPaths):
        raise InclusiveVIError("Particle methods propose one step at a time. Use the family TwistedGaussian.")
    return q
