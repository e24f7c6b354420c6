"""A state-space model at given parameters and observations, as the particle methods see it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.distributions import Categorical

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.series.spans import Spans, where_live
from inclusive_vi.modelling.series.state_algebra import Algebra
from inclusive_vi.modelling.series.state_distributions import (
    Returned,
    StateClasses,
    StateContinuous,
    StateDistribution,
    StateNormal,
    StateSwitching,
    flatten,
    join_regime,
    split_regime,
    state_distribution,
    sum_entries,
)
from inclusive_vi.randomness import Noise


class StateForm(NamedTuple):
    """
    Attributes:
        arguments: For each of a model's methods, which of "state", "regime" and "inputs" it takes by name.
        classes: How many values an entry of a discrete state has, and otherwise 0.
        indexes: Whether the state is given to the model as integers.
        regimes: How many regimes there are beside a continuous state, or 0.
    """

    arguments: dict[str, set[str]]
    classes: int = 0
    indexes: bool = False
    regimes: int = 0


class Process(Protocol):
    """The part of a `StateSpaceModel` that says how its state starts, moves and is seen."""

    algebra: Algebra
    form: StateForm


class Observed(NamedTuple):
    """The data of one aligned step, or of several. `y` has a stand-in for each entry that was not `seen`."""

    y: Tensor
    seen: Tensor
    inputs: Tensor | None
    live: Tensor | None

    def at(self, steps: int | slice) -> "Observed":
        inputs, live = (None if part is None else part[steps] for part in (self.inputs, self.live))
        return Observed(self.y[steps], self.seen[steps], inputs, live)


class Dynamics:
    """States have shape (..., series, *shape), and paths (..., steps, series, *shape), in aligned steps.

    Args:
        theta: Each (series, *shape); or (..., 1, series, *shape) for several settings, with paths only.
        data: "y", (series, steps, ...), with NaN where nothing was observed, and any "length" and "inputs".

    Attributes:
        shape: The model's `state_shape` or, with a regime, that of a vector whose last entry is the regime.
    """

    #: Whether torch checks the arguments of the model's distributions.
    validates = False

    def __init__(self, model: Process, theta: Values, data: Batch) -> None:
        self.model, self.theta, self.algebra, self.form = model, theta, model.algebra, model.form
        self.spans = spans = Spans(data)
        self.series, self.steps = len(data["y"]), spans.steps
        self.shape = (self.algebra.size + 1,) if self.form.regimes else self.algebra.shape
        self.axes, self.time_axis = len(self.shape), -2 - len(self.shape)
        y = spans.align(data["y"])
        self.seen = where_live(spans.live, ~y.isnan(), False, y.ndim - 2)
        # A stand-in from the series itself lies in the emission's support, so no gradient turns NaN.
        stand_in = y.gather(0, self.seen.to(torch.uint8).argmax(0, keepdim=True))
        self.y = torch.where(self.seen, y, stand_in.nan_to_num(0.0)).contiguous()
        inputs = spans.align(data["inputs"]).contiguous() if "inputs" in data else None
        self.observed = Observed(self.y, self.seen, inputs, spans.live)

    @property
    def has_normal_transitions(self) -> bool:
        priors = self.along(self.y.new_zeros((self.steps, self.series, *self.shape)))
        return all(isinstance(prior, StateNormal) for prior, _, _ in priors)

    def initial(self) -> StateDistribution:
        inputs = self.observed.at(0).inputs
        if not self.form.regimes:
            return self._state_from("initial", inputs=inputs)
        regimes = self._regimes_from("initial_regime", (self.series,), inputs=inputs)
        return StateSwitching(
            regimes,
            lambda regime: self._state_from("initial", regime=regime.long(), inputs=inputs),
            self.algebra.shape,
        )

    def transition(self, before: Tensor, inputs: Tensor | None = None) -> StateDistribution:
        """`inputs` are those of the step that is entered."""
        given = self.named(before) | {"inputs": inputs}
        if not self.form.regimes:
            return self._state_from("transition", **given)
        return StateSwitching(
            self._regimes_from("regime_transition", before.shape[:-1], **given),
            lambda regime: self._state_from("transition", **given | {"regime": regime.long()}),
            self.algebra.shape,
        )

    def emission(self, state: Tensor, inputs: Tensor | None = None) -> Returned:
        return self._call("emission", **self.named(state), inputs=inputs)

    def log_emission(self, state: Tensor, observed: Observed | None = None) -> Tensor:
        """Of one step's observations or, for paths, of each step's. Zero where they are missing."""
        y, seen, inputs, _ = observed or self.observed
        emission, axes = self.emission(state, inputs), self.y.ndim - 2
        with validation(False):
            terms = emission.apply(emission.distribution.log_prob, y, axes)
        if joint := len(emission.distribution.event_shape):
            seen = seen.flatten(-joint).all(-1)
        return sum_entries(torch.where(seen, terms, 0.0), axes - joint)

    def simulate(self, state: Tensor, inputs: Iterable[Tensor | None], noise: Noise) -> list[Tensor]:
        """The states after this one, one for each step's inputs. It may use torch's global generator."""
        states = [state]
        for given in inputs:
            states.append(self.transition(states[-1], given).draw(noise.normal(state.shape)))
        return states[1:]

    def along(self, paths: Tensor) -> Iterator[tuple[StateDistribution, Tensor, slice]]:
        """For the first step and for the rest: the distributions on these paths, the states, and the steps."""
        axis, later = self.time_axis, self.steps - 1
        yield self.initial(), paths.narrow(axis, 0, 1), slice(0, 1)
        inputs = self.observed.at(slice(1, None)).inputs
        yield (
            self.transition(paths.narrow(axis, 0, later), inputs),
            paths.narrow(axis, 1, later),
            slice(1, None),
        )

    def priors(self, paths: Tensor) -> StateNormal:
        """Each step's distribution on these paths of real states, or the normal that stands in for it."""
        shape, means, roots = self.shape, [], []
        for prior, states, _ in self.along(paths):
            normal = prior.stand_in if isinstance(prior, StateContinuous) else prior
            assert isinstance(normal, StateNormal)
            means.append(normal.mean.expand(states.shape))
            roots.append(normal.dense().root)
        axis = self.time_axis - len(shape)
        leading = torch.broadcast_shapes(*(root.shape[:axis] for root in roots))
        roots = [
            root.expand((*leading, steps, self.series, *shape, *shape))
            for root, steps in zip(roots, (1, self.steps - 1), strict=True)
        ]
        return StateNormal(self.algebra, torch.cat(means, self.time_axis), torch.cat(roots, axis))

    def unconstrained(self, paths: Tensor) -> Tensor:
        """Their continuous states, in the coordinates that potentials have."""
        pieces = []
        for prior, states, _ in self.along(paths):
            if isinstance(prior, StateSwitching):
                states, regime = split_regime(states, prior.shape)
                prior = prior.given(regime)
            pieces.append(prior.unconstrain(states)[0] if isinstance(prior, StateContinuous) else states)
        return torch.cat(pieces, -2 - self.algebra.axes)

    def total(self, terms: Tensor) -> Tensor:
        """The sum of (..., steps, series) over each series' own steps."""
        return where_live(self.spans.live, terms, 0.0).sum(-2)

    def log_transitions(self, paths: Tensor) -> Tensor:
        """(..., steps, series)."""
        with validation(False):
            return torch.cat([prior.log_prob(states) for prior, states, _ in self.along(paths)], -2)

    def log_joint(self, paths: Tensor) -> Tensor:
        """(..., series)."""
        return self.total(self.log_transitions(paths) + self.log_emission(paths))

    def to_paths(self, points: Tensor) -> Tensor:
        """From the flat points of families and kernels, (..., series, padded steps * size)."""
        steps = self.spans.padded
        states = points[..., : steps * self.algebra.size].unflatten(-1, (steps, *self.algebra.shape))
        states = join_regime(states, points[..., -steps:]) if self.form.regimes else states
        return self.spans.align(states, self.time_axis)

    def to_points(self, paths: Tensor) -> Tensor:
        states = self.spans.place(paths, self.time_axis)
        if self.form.regimes:
            return torch.cat([states[..., :-1].flatten(-2), states[..., -1]], -1)
        return states.flatten(self.time_axis + 1)

    def values(self, points: Tensor) -> Values:
        """As users see them: each (..., series, padded steps, ...), with NaN outside a series' span."""
        states = self.spans.place(self.to_paths(points), self.time_axis)
        states = where_live(self.spans.inside, states, math.nan, self.axes)
        if self.form.regimes:
            return dict(zip(("state", "regime"), split_regime(states, self.algebra.shape), strict=True))
        return {"state": states}

    def named(self, state: Tensor) -> Values:
        """As the model takes it."""
        if self.form.regimes:
            state, regime = split_regime(state, self.algebra.shape)
            return {"state": state, "regime": regime.long()}
        return {"state": state.long() if self.form.indexes else state}

    def completed_form(self) -> StateForm:
        """With the numbers of classes and regimes that the first step's distributions show."""
        first = self.initial()
        if isinstance(first, StateSwitching):
            if isinstance(first.given(first.regimes.logits[..., 0] * 0), StateClasses):
                raise InclusiveVIError(
                    "A regime stands beside a continuous state. Join the two in one Categorical."
                )
            return self.form._replace(regimes=first.regimes.logits.shape[-1])
        if isinstance(first, StateClasses):
            returned = self._call("initial", inputs=self.observed.at(0).inputs).distribution
            return self.form._replace(
                classes=first.logits.shape[-1], indexes=isinstance(returned, Categorical)
            )
        return self.form

    def _state_from(self, method: str, **given: Tensor | None) -> StateDistribution:
        with validation(False):
            found = state_distribution(self._call(method, **given), self.algebra.shape, self.y, method)
        if method == "transition" and isinstance(found, StateClasses) != bool(self.form.classes):
            raise InclusiveVIError("initial and transition must both be discrete, or both be continuous.")
        return found

    def _regimes_from(self, method: str, leading: tuple[int, ...], **given: Tensor | None) -> StateClasses:
        returned = self._call(method, **given)
        if not isinstance(returned.distribution, Categorical):
            raise InclusiveVIError(
                f"{method} must return a Categorical, not {type(returned.distribution).__name__}."
            )
        logits = returned.unflatten(returned.distribution.logits, 1)
        return StateClasses(logits.to(self.y).expand(*leading, -1), 0)

    def _call(self, method: str, **given: Tensor | None) -> Returned:
        """Without `theta`, nothing needs the series' axis, so the model gets one flat batch, as layers expect."""
        inputs = self.observed.inputs
        axes = {"state": self.algebra.axes, "regime": 0, "inputs": 0 if inputs is None else inputs.ndim - 2}
        first = {"transition": "state", "emission": "state", "regime_transition": "regime"}.get(method)
        wanted = {first, *self.form.arguments[method]}
        tensors = {name: value for name, value in given.items() if value is not None}
        shapes = {name: value.shape[: value.ndim - axes[name]] for name, value in tensors.items()}
        leading = _broadcast(list(shapes.values()))
        flat = not self.theta and bool(tensors.keys() - {"inputs"})
        arguments = {
            name: flatten(value, leading, axes[name])
            if flat
            else value.expand((*leading, *value.shape[len(shapes[name]) :]))
            for name, value in tensors.items()
            if name in wanted
        }
        with validation(self.validates):
            found = getattr(self.model, method)(
                self.theta, *([arguments.pop(first)] if first else []), **arguments
            )
        return Returned(found, leading if flat else None)


def _broadcast(shapes: list[torch.Size]) -> tuple[int, ...]:
    """torch's own takes as long as a small layer."""
    if len(shapes) == 1:
        return tuple(shapes[0])
    axes = max(map(len, shapes), default=0)
    return tuple(map(max, zip(*((1,) * (axes - len(shape)) + tuple(shape) for shape in shapes), strict=True)))
