"""What a user writes for a time series: where the state starts, how it moves, and what is seen of it."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.modelling.series import series_checks
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.state_algebra import Algebra, VectorAlgebra

Start = Mapping[str, Tensor | float]


class StateSpaceModel(Model):
    """A hidden Markov process for each series, with maximum-likelihood parameters `theta` of its own.

    The data is "y", (series, steps) or (series, steps, entries), with NaN where nothing was observed. The
    state and each entry of `theta` come with leading axes that broadcast, so index them from the end.

    >>> class Counts(StateSpaceModel):
    ...     def unknowns(self, schema):
    ...         return {"sigma": Latent(support=constraints.positive)}
    ...     def initial(self, theta):
    ...         return Normal(0.0, 3.0)
    ...     def transition(self, theta, state):
    ...         return Normal(state, theta["sigma"])
    ...     def emission(self, theta, state):
    ...         return Poisson(state.exp())
    """

    sequential = True
    #: () for a scalar state, or (size,) for a vector.
    state_shape: tuple[int, ...] = ()
    #: The unknowns that stay where `starts` puts them: constants that differ between series.
    fixed: tuple[str, ...] = ()
    origin: Tensor
    unit: Tensor

    def unknowns(self, schema: Schema) -> Mapping[str, Latent]:
        """The name, shape and support of each parameter of one series."""
        return {}

    def starts(self, y: Tensor) -> Sequence[Start]:
        """Guesses at the parameters, for all series or for each. A series begins at its best.

        One that is left out begins in the middle of its support: at 0 if real, and at 1 if positive.
        """
        return [{}]

    def initial(self, theta: Values) -> Distribution:
        """The first state's distribution: a Normal or a MultivariateNormal."""
        raise self._missing("initial(self, theta)")

    def transition(self, theta: Values, state: Tensor) -> Distribution:
        """The next state's: a Normal or a MultivariateNormal, whose mean and scale may be any functions."""
        raise self._missing("transition(self, theta, state)")

    def emission(self, theta: Values, state: Tensor) -> Distribution:
        """The observation's: any distribution."""
        raise self._missing("emission(self, theta, state)")

    def derived(self, state: Tensor) -> Values:
        """Functions of the state, by name, to show and to forecast beside it."""
        return {}

    @property
    def theta(self) -> Values:
        """The parameters, each (series, *shape)."""
        return self.theta_at(self.offset)

    def theta_at(self, offset: Tensor) -> Values:
        return self.theta_space.constrain(self.origin + self.unit * offset)

    def dynamics(self, data: Batch, offset: Tensor | None = None) -> Dynamics:
        y = data["y"].to(self.origin.dtype)
        return Dynamics(self, self.theta_at(self.offset if offset is None else offset), y)

    def setup(self, schema: Schema) -> None:
        series_checks.require_series(schema, type(self).__name__, most_axes=2)
        shape = self.state_shape
        if not isinstance(shape, tuple) or len(shape) > 1:
            raise InclusiveVIError(f"state_shape is () for a scalar or (size,) for a vector, not {shape!r}.")
        self.algebra = VectorAlgebra(shape) if shape else Algebra()
        self.series_names = series_checks.series_names(schema)
        self.theta_space = space = Space(self.unknowns(schema))
        # Adam moves `offset`; `unit` makes one step size suit parameters of any scale, and holds fixed ones.
        self.register_buffer("origin", torch.zeros(schema.rows, space.size))
        self.register_buffer("unit", torch.ones(schema.rows, space.size))
        learning = any(name not in self.fixed for name in space.latents)
        self.offset = nn.Parameter(torch.zeros(schema.rows, space.size), requires_grad=learning)
        for name in self.fixed:
            self.unit[:, space.slices[self._known(name)]] = 0.0

    def initialise(self, rows: Rows) -> None:
        data = rows.take()
        y = data["y"].to(self.origin.dtype)
        series_checks.require_usable(y, self.series_names, self.offset.requires_grad)
        self.origin.copy_(self.unconstrained_starts(y)[0])
        series_checks.require_broadcasting(self, self.theta, y)
        self.check_observations(data)

    def check_observations(self, data: Batch) -> None:
        """Refuse observations that the emission cannot produce. Fitting runs without argument validation."""
        dynamics = self.dynamics(data)
        series_checks.require_whole_observations(dynamics, self.series_names)
        with validation(False):
            emission = self.emission(
                dynamics.theta, dynamics.y.new_zeros((dynamics.series, *self.state_shape))
            )
        # A support that moves with the state is a property, and says nothing.
        support = type(emission).support
        if isinstance(support, constraints.Constraint) and not isinstance(support, property):
            inside = support.check(dynamics.y).reshape(dynamics.steps, dynamics.series, -1).all(-1)
            outside = ~inside & dynamics.seen.reshape(*inside.shape, -1).any(-1)
            if outside.any():
                step, series = outside.nonzero()[0].tolist()
                raise InclusiveVIError(
                    f"Series '{self.series_names[series]}' is {data['y'][series, step].tolist()} at step "
                    f"{step}, which {type(emission).__name__} cannot produce. Correct it, or change the "
                    "emission."
                )

    def unconstrained_starts(self, y: Tensor) -> Tensor:
        """(starts, series, size)."""
        space, guesses = self.theta_space, self.starts(y)
        guesses = [guesses] if isinstance(guesses, Mapping) else guesses
        found = y.new_zeros((len(guesses), *self.origin.shape))
        for point, guess in zip(found, guesses, strict=True):
            for name, given in guess.items():
                latent, transform = space.latents[self._known(name)], space.transforms[name]
                value = torch.as_tensor(given, dtype=y.dtype, device=y.device).expand(len(y), *latent.shape)
                free = value if transform is None else transform.inv(value)
                if not (latent.support.check(value).all() and free.isfinite().all()):
                    raise InclusiveVIError(f"starts() puts '{name}' outside its support, {latent.support}.")
                point[:, space.slices[name]] = free.reshape(len(y), -1)
        return found

    def latents(self, schema: Schema) -> dict[str, Latent]:
        shape = (schema.shape("y")[0], *self.state_shape)
        return {"state": Latent(shape, labels=schema.labels.get("dates"), per_row=True)}

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        return self.dynamics(data).log_prior(z["state"].transpose(0, 1))

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        return self.dynamics(data).log_emission(z["state"].transpose(0, 1)).sum(0)

    def pictures(self, draws: Values, schema: Schema) -> list[Picture]:
        shown = {"state": draws["state"], **self.derived(draws["state"])}
        return [
            series_checks.path_bands(name, f"Smoothed {name}: median and 90% band", paths, schema)
            for name, paths in shown.items()
        ]

    def _known(self, name: str) -> str:
        if name not in self.theta_space.latents:
            raise InclusiveVIError(
                f"'{name}' is not among unknowns(). {suggest(name, self.theta_space.latents)}"
            )
        return name
