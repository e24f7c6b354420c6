"""What a user writes for a time series: where the state starts, how it moves, and what is seen of it."""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, constraints

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.modelling.series import series_checks
from inclusive_vi.modelling.series.dynamics import Dynamics, StateForm
from inclusive_vi.modelling.series.spans import where_live
from inclusive_vi.modelling.series.state_algebra import algebra_for
from inclusive_vi.modelling.series.state_distributions import join_regime

Start = Mapping[str, Tensor | float]

_SERIES_AT_ONCE, _MANY_SERIES = 1024, 64
#: What each method may ask for by name.
_OPTIONAL = {
    "initial": {"inputs", "regime"},
    "transition": {"inputs", "regime"},
    "emission": {"inputs", "regime"},
    "initial_regime": {"inputs"},
    "regime_transition": {"inputs", "state"},
}


class StateSpaceModel(Model):
    """A hidden Markov process for each series. Its modules and parameters are shared by all series.

    The data is "y", (series, steps, ...), with NaN where nothing was observed. A series runs from its first
    observation to its "length", if that is given. A method that takes an argument `inputs` gets that step's part
    of the data's "inputs", and one that takes `regime` gets that step's regime.

    The state comes as one flat batch. But if `unknowns` gives each series parameters `theta` of its own, they
    and the state come with leading axes that broadcast, so index them from the end.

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
    _anchored = ("offset",)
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
        """The first state's distribution: a continuous one, a Categorical or a Bernoulli."""
        raise self._missing("initial(self, theta)")

    def transition(self, theta: Values, state: Tensor) -> Distribution:
        """The next state's. A Categorical's state is given as integers."""
        raise self._missing("transition(self, theta, state)")

    def emission(self, theta: Values, state: Tensor) -> Distribution:
        """The observation's: any distribution."""
        raise self._missing("emission(self, theta, state)")

    def initial_regime(self, theta: Values) -> Categorical:
        """With `regime_transition`, it adds a discrete regime beside a continuous state."""
        raise self._missing("initial_regime(self, theta)")

    def regime_transition(self, theta: Values, regime: Tensor) -> Categorical:
        """The next regime's distribution. If it takes an argument `state`, it gets the last step's."""
        raise self._missing("regime_transition(self, theta, regime)")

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
        """Of all series or, where they have `unknowns`, of those that the data's "row" names."""
        theta = {}
        if self.theta_space.size:
            offset, series = self.offset if offset is None else offset, data.get("row", slice(None))
            theta = self.theta_space.constrain((self.origin + self.unit * offset)[..., series, :])
        return Dynamics(self, theta, data | {"y": data["y"].to(self.origin.dtype)})

    def setup(self, schema: Schema) -> None:
        series_checks.require_series(schema, type(self).__name__)
        shape = self.state_shape
        if not isinstance(shape, tuple) or len(shape) > 1:
            raise InclusiveVIError(f"state_shape is () for a scalar or (size,) for a vector, not {shape!r}.")
        self.algebra = algebra_for(shape, dense=True)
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
        if self.theta_space.size:
            y = self.observations(rows.take())
            if self.offset.requires_grad:
                series_checks.require_informative(y, self.series_names)
            self.origin.copy_(self.unconstrained_starts(y)[0])
        for start in range(0, rows.count, _SERIES_AT_ONCE):
            row = torch.arange(start, min(start + _SERIES_AT_ONCE, rows.count))
            data, names = rows.take(row) | {"row": row.to(rows.device)}, self.series_names[start:]
            if not start:
                series_checks.require_spans(data, names)
                series_checks.require_broadcasting(self.dynamics(data))
            self.check_observations(data, names)

    def observations(self, data: Batch) -> Tensor:
        """ "y" in the model's precision, with NaN beyond each length."""
        y, spans = data["y"].to(self.origin.dtype), series_checks.require_spans(data, self.series_names)
        return where_live(spans.inside, y, torch.nan, y.ndim - 2)

    def check_observations(self, data: Batch, names: Sequence[str] | None = None) -> None:
        series_checks.require_spans(data, names or self.series_names)
        series_checks.require_possible_observations(self.dynamics(data), names or self.series_names)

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
        self.form = self._form(schema)  # only now are a subclass's own modules sure to exist

        def path(shape: tuple[int, ...], classes: int) -> Latent:
            support = constraints.integer_interval(0, classes - 1) if classes else constraints.real
            return Latent(
                (schema.shape("y")[0], *shape), support, labels=schema.labels.get("dates"), per_row=True
            )

        regime = {"regime": path((), self.form.regimes)} if self.form.regimes else {}
        return {"state": path(self.state_shape, self.form.classes)} | regime

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        dynamics, paths = self._at(z, data)
        return dynamics.total(dynamics.log_transitions(paths))

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        dynamics, paths = self._at(z, data)
        return dynamics.total(dynamics.log_emission(paths))

    def _default_family(self) -> str | None:
        networks = any(True for child in self.children() for _ in child.parameters())
        shared = not self.theta_space.size and (networks or len(self.series_names) >= _MANY_SERIES)
        return "TwistEncoder" if shared or self.form.classes or self.form.regimes else None

    def _log_joint(self, points: Tensor, data: Batch) -> Tensor:
        dynamics = self.dynamics(data)
        return dynamics.log_joint(dynamics.to_paths(points))

    def _at(self, z: Values, data: Batch) -> tuple[Dynamics, Tensor]:
        dynamics = self.dynamics(data)
        states = join_regime(z["state"], z["regime"]) if "regime" in z else z["state"]
        return dynamics, dynamics.spans.align(states, dynamics.time_axis)

    def _form(self, schema: Schema) -> StateForm:
        """From the methods' signatures, and from what the first step's distributions turn out to be."""
        name, switches = (
            type(self).__name__,
            type(self).regime_transition is not StateSpaceModel.regime_transition,
        )
        given, arguments = {"state", *["regime"] * switches, *schema.shapes}, {}
        for method, optional in _OPTIONAL.items():
            parameters = inspect.signature(getattr(self, method)).parameters
            arguments[method] = optional & given & parameters.keys()
            for absent in optional & parameters.keys() - given:
                if parameters[absent].default is inspect.Parameter.empty:
                    mend = "Add 'inputs' to the data" if absent == "inputs" else "Define regime_transition"
                    raise InclusiveVIError(f"{name}.{method} takes '{absent}', but there is none. {mend}.")
        if "inputs" in given and not any("inputs" in taken for taken in arguments.values()):
            raise InclusiveVIError(
                f"The data has 'inputs', but {name} does not use them. Give transition or emission an argument "
                "`inputs`, or leave them out."
            )
        self.form = StateForm(arguments, regimes=int(switches))
        like = next((value for value in self.parameters() if value is not self.offset), self.offset)
        for dtype in (like.dtype, torch.float64):  # the model has yet to be given its precision
            with suppress(RuntimeError, IndexError, KeyError), torch.no_grad():  # `initialise` explains these
                data = {
                    key: like.new_ones((1, 2, *shape[1:]), dtype=dtype)
                    for key, shape in schema.shapes.items()
                    if shape
                }
                theta = (
                    self.theta_space.constrain(self.origin[:1].to(data["y"])) if self.theta_space.size else {}
                )
                return Dynamics(self, theta, data).completed_form()
        return self.form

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
