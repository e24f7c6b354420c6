"""Twisted distributions over the paths of a state-space model (Naesseth et al., 2020, supplement)."""

from typing import cast

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.families.twist import Twist
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.series_checks import require_finite
from inclusive_vi.modelling.series.spans import where_live
from inclusive_vi.modelling.series.state_distributions import detached
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.modelling.target import Target


class TwistedPaths(Density):
    """q(z_t | z_t-1) is proportional to p(z_t | z_t-1) psi_t(z_t). Points are (..., series, steps * size).

    Args:
        twist: Of each aligned step, (steps, series, ...).
        compiles: Whether sweeps are to be compiled, which repays itself where the batch's shape never changes.
    """

    def __init__(self, dynamics: Dynamics, twist: Twist, compiles: bool = True) -> None:
        self.dynamics, self.twist, self.compiles = dynamics, twist, compiles

    @torch.no_grad()
    def sample(self, noise: Tensor) -> Tensor:
        return self._sample(noise)

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        points = self._sample(noise)
        return points, self._log_prob(points, through_model=True)

    def log_prob(self, points: Tensor) -> Tensor:
        """The model's parameters follow the likelihood alone, and not q's fit, so they get no gradient."""
        return self._log_prob(points, through_model=False)

    def path_log_prob(self, points: Tensor) -> Tensor:
        fixed = self._log_prob(points.detach(), through_model=True)
        return self._log_prob(points, through_model=True) - fixed + fixed.detach()

    def untwisted(self) -> "TwistedPaths":
        """The model's own transitions, which know nothing of where q has settled."""
        flat = self.twist.map(torch.zeros_like)._replace(centre=self.twist.centre)
        return TwistedPaths(self.dynamics, flat, self.compiles)

    @validation(False)
    def _sample(self, noise: Tensor) -> Tensor:
        dynamics = self.dynamics
        (twist, *twists), (white, *whites) = (
            self.twist.by_step(),
            dynamics.to_paths(noise).unbind(dynamics.time_axis),
        )
        states = [twist.tilt(dynamics.initial()).draw(white)]
        for step, (twist, white) in enumerate(zip(twists, whites, strict=True), start=1):
            now = dynamics.observed.at(step)
            state = twist.tilt(dynamics.transition(states[-1], now.inputs)).draw(white)
            states.append(where_live(now.live, state, states[-1], dynamics.axes))
        return dynamics.to_points(torch.stack(states, dynamics.time_axis))

    @validation(False)
    def _log_prob(self, points: Tensor, through_model: bool) -> Tensor:
        dynamics, terms = self.dynamics, []
        with torch.set_grad_enabled(through_model and torch.is_grad_enabled()):
            pieces = list(dynamics.along(dynamics.to_paths(points)))
        for prior, states, steps in pieces:
            prior = prior if through_model else detached(prior)
            proposal = self.twist.at(steps).tilt(prior)
            terms.append(prior.log_prob(states) + proposal.log_twist(states) - proposal.log_normaliser)
        return dynamics.total(torch.cat(terms, -2))


class TwistedFamily(Family):
    """The model's own transitions, each tilted by a learned potential that looks ahead to the data."""

    _target: Target

    @property
    def model(self) -> StateSpaceModel:
        """The target's, which a finished fit swaps for a copy that no later fit can change."""
        return cast(StateSpaceModel, self._target.model)

    def setup(self, target: Target) -> None:
        if not isinstance(target.model, StateSpaceModel):
            raise InclusiveVIError(
                f"{type(self).__name__} follows a StateSpaceModel in time, and {type(target.model).__name__} is "
                "not one. Leave the family at its default."
            )
        object.__setattr__(self, "_target", target)  # not a submodule, since it is stored apart
        self.noise_size = target.space.size

    def _dynamics(self, batch: Batch | None) -> Dynamics:
        if not batch:
            raise InclusiveVIError("This needs the series: load with ivi.load(path, data=your_data).")
        return self.model.dynamics(batch)


class TwistedGaussian(TwistedFamily):
    """The model's own transitions, each tilted by a Gaussian potential that is learned for its series and step.

    It holds the exact posterior of a linear Gaussian model. Each potential is learned around a fixed centre
    and in fixed units, so that one step size suits states of any scale.
    """

    reparameterised = False
    learning_rate = 0.03
    patience = 60
    centre: Tensor
    whitener: Tensor

    def setup(self, target: Target) -> None:
        super().setup(target)
        model = self.model
        if target.space.discrete:
            raise InclusiveVIError(
                "TwistedGaussian is for continuous states. Use TwistEncoder for discrete ones."
            )
        zeros = torch.zeros(target.schema.shape("y")[0], target.schema.rows, *model.state_shape)
        self.register_buffer("centre", zeros.clone())
        self.register_buffer("whitener", model.algebra.diagonal(zeros + 1))
        self.pull = nn.Parameter(zeros.clone())
        self.stiffness = nn.Parameter(model.algebra.diagonal(zeros.clone()))

    def initialise(self, target: Target, rows: Rows) -> None:
        """Nearly flat twists, around the prior's central path."""
        dynamics = self.model.dynamics(rows.take())
        flat = Twist(self.centre, self.pull, self.stiffness).map(
            lambda part: torch.zeros_like(part[: dynamics.steps])
        )
        paths = dynamics.to_paths(TwistedPaths(dynamics, flat).sample(dynamics.to_points(flat.centre)))
        require_finite(dynamics, paths, self.model.series_names)
        self.start_at(dynamics, flat._replace(centre=paths))

    @torch.no_grad()
    def start_at(self, dynamics: Dynamics, twist: Twist) -> None:
        """Begin at these twists, in units of the proposals' own spread."""
        algebra = dynamics.algebra
        factor = twist.tilt_normal(dynamics.priors(twist.centre))[0].root
        root = algebra.root(algebra.times(factor, algebra.transpose(factor)))
        precision = algebra.plus_identity(
            algebra.sandwich(root, twist.precision), 1e-4
        )  # zero would be a saddle
        inverse = algebra.invert(algebra.root(algebra.plus_identity(precision)))
        slope = algebra.apply(algebra.transpose(root), twist.slope)
        for own, value in (
            (self.centre, twist.centre),
            (self.whitener, algebra.invert(root)),
            (self.stiffness, algebra.root(precision)),
            (self.pull, algebra.apply(algebra.transpose(inverse), algebra.apply(inverse, slope))),
        ):
            own.copy_(dynamics.spans.place(value).transpose(0, 1))

    def forward(self, batch: Batch | None = None) -> TwistedPaths:
        dynamics, algebra = self._dynamics(batch), self.model.algebra
        precision = algebra.times(self.stiffness, algebra.transpose(self.stiffness))
        # `pull` is a slope where the twist is weak and a location where it is strong, so it stays near 1.
        slope = self.pull + algebra.apply(precision, self.pull)
        twist = Twist(
            self.centre,
            algebra.apply(algebra.transpose(self.whitener), slope),
            algebra.sandwich(self.whitener, precision),
        )
        series = (batch or {}).get("row", slice(None))
        twist = twist.map(lambda part: dynamics.spans.align(part[:, series].transpose(0, 1)))
        return TwistedPaths(dynamics, twist, self._target.compiles)


def twisted_paths(q: Density) -> TwistedPaths:
    if not isinstance(q, TwistedPaths):
        raise InclusiveVIError(
            "Particle methods propose one step at a time. Use TwistedGaussian or TwistEncoder."
        )
    return q
