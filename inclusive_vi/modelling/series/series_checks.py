"""What models of time series ask of their data and of their own code, and the names they show."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.pictures import Bands
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.spans import Spans, where_live
from inclusive_vi.randomness import Noise

#: The fewest observations of a series from which parameters are learned.
FEWEST_OBSERVATIONS = 10


def series_names(schema: Schema) -> list[str]:
    return (
        schema.labels.get("series")
        or schema.labels.get("units")
        or [str(index) for index in range(schema.rows)]
    )


def step_names(schema: Schema) -> list[str]:
    return schema.labels.get("dates") or [str(index) for index in range(schema.shape("y")[0])]


def require_series(schema: Schema, model: str, *, scalar: bool = False) -> None:
    """`scalar` is for a model of one number a step, with no inputs."""
    shapes, allowed = schema.shapes, {"y", "length"} | (set() if scalar else {"inputs"})
    if not shapes.get("y") or shapes.keys() - allowed or (scalar and len(shapes["y"]) > 1):
        held = ", ".join(f"'{name}' {(schema.rows, *shape)}" for name, shape in shapes.items())
        wanted = (
            "(series, steps), and any 'length'"
            if scalar
            else "(series, steps, ...), and any 'length' and 'inputs'"
        )
        raise InclusiveVIError(
            f"{model} needs only 'y', of shape {wanted}, but the data holds {held or 'nothing'}. For "
            "a table, set data.layout to Series; for one series in an array, pass {'y': values[None]}."
        )
    if shapes["y"][0] < 2:
        raise InclusiveVIError(
            f"'y' has shape {(schema.rows, *shapes['y'])}, which is one step of each series. Its axes "
            "are (series, steps): transpose it."
        )


def require_spans(data: Batch, names: Sequence[str]) -> Spans:
    """Refuse lengths and inputs that do not fit the observations, empty series, and infinite values."""
    y, length, inputs = data["y"], data.get("length"), data.get("inputs")
    steps = y.shape[1]
    if length is not None:
        if length.ndim != 1:
            raise InclusiveVIError(
                f"'length' holds one number for each series, but has shape {tuple(length.shape)}."
            )
        if at := _first(~((length >= 1) & (length <= steps) & (length % 1 == 0))):
            raise InclusiveVIError(
                f"Series '{names[at[0]]}' has the length {length[at[0]].item():g}, but 'y' has {steps} steps. A "
                f"length is a whole number from 1 to {steps}; leave an empty series out."
            )
    if inputs is not None and inputs.shape[1:2] != (steps,):
        raise InclusiveVIError(
            f"'inputs' has shape {tuple(inputs.shape)}, but series '{names[0]}' has {steps} steps in 'y'. Give "
            "each step its inputs, padded as 'y' is: (series, steps, ...)."
        )
    spans = Spans(data)

    def inside(marked: Tensor) -> Tensor:
        return marked.reshape(len(y), steps, -1).any(-1) & spans.inside

    if at := _first(~inside(~y.isnan()).any(1)):
        raise InclusiveVIError(
            f"Series '{names[at[0]]}' is empty: none of its steps was observed. Leave it out."
        )
    if at := _first(inside(y.isinf())):
        raise InclusiveVIError(
            f"Series '{names[at[0]]}' is infinite at step {at[1]}. Mark a missing value with NaN."
        )
    if inputs is not None and (at := _first(inside(~inputs.isfinite()))):
        raise InclusiveVIError(
            f"The inputs of series '{names[at[0]]}' are missing or infinite at step {at[1]}. Fill them in: only "
            "observations may be missing."
        )
    return spans


def require_informative(y: Tensor, names: Sequence[str]) -> None:
    """For series that have parameters of their own."""
    for name, series in zip(names, y, strict=True):
        values = series[~series.isnan()]
        if len(values) < FEWEST_OBSERVATIONS:
            raise InclusiveVIError(
                f"Series '{name}' is too short: it has {len(values)} observations, and its parameters need "
                f"at least {FEWEST_OBSERVATIONS}. Leave it out; the axes of 'y' are (series, steps)."
            )
        if values.min() == values.max():
            raise InclusiveVIError(
                f"Series '{name}' is constant, so its likelihood has no maximum. Leave it out."
            )


def require_broadcasting(whole: Dynamics) -> None:
    """Code that mixes up the leading axes may well run, so a batch is compared with one of its entries."""
    model, first = whole.model, whole.observed.at(0)
    taken = (*whole.shape, *model.algebra.shape, *whole.y.shape[2:], whole.form.classes, whole.form.regimes)
    settings, steps, series = [size for size in (2, 3, 5, 7, 11, 13, 17, 19) if size not in taken][:3]
    chosen = torch.arange(series) % whole.series
    given = {"y": first.y} | ({} if first.inputs is None else {"inputs": first.inputs})
    data = {name: torch.stack([value[chosen]] * steps, 1) for name, value in given.items()}
    theta = {name: value[chosen] for name, value in whole.theta.items()}
    paths = _trial_states(whole, (settings, steps, series))
    advice = (
        "theta's entries and the state come with leading axes, as in (particles, series). Index from the "
        "end, as in state[..., 0], and add [..., None] to a scalar parameter that multiplies a vector."
        if theta
        else f"A state has the shape {('batch', *model.algebra.shape)}; for a vector, set state_shape = (size,). "
        "A distribution needs that first axis, and then the shape of one state or one observation."
    )
    try:
        batched = {name: value.expand(settings, 1, *value.shape) for name, value in theta.items()}
        together = Dynamics(model, batched, data).log_joint(paths)
        theta, data = ({name: value[-1:] for name, value in part.items()} for part in (theta, data))
        alone = Dynamics(model, theta, data).log_joint(paths[-1, :, -1:])
    except (RuntimeError, IndexError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InclusiveVIError(f"{type(model).__name__} failed on a batch ({reason}). {advice}") from error
    except KeyError as error:
        raise InclusiveVIError(
            f"The model asked theta for {error}, which unknowns() does not list."
        ) from error
    right_shapes = together.shape == (settings, series) and alone.shape == (1,)
    if not right_shapes or not torch.allclose(together[-1, -1:], alone, rtol=1e-3, equal_nan=True):
        raise InclusiveVIError(f"{type(model).__name__} mixes up the entries of a batch. {advice}")


def require_possible_observations(dynamics: Dynamics, names: Sequence[str]) -> None:
    """Refuse observations that the emission cannot produce. Fitting runs without argument validation."""
    state = _trial_states(dynamics, (dynamics.series,))
    emission = dynamics.emission(state, dynamics.observed.at(0).inputs).distribution
    kind, by_step = type(emission).__name__, (dynamics.steps, dynamics.series, -1)
    seen, begin = dynamics.seen, dynamics.spans.begin
    if joint := len(emission.event_shape):  # unlike independent entries, these cannot be left out one by one
        some, seen = seen.flatten(-joint).any(-1), seen.flatten(-joint).all(-1)
        if at := _first((some & ~seen).reshape(by_step).any(-1)):
            raise InclusiveVIError(
                f"Step {at[0] + begin[at[1]]} of series '{names[at[1]]}' is partly missing, which {kind} "
                "cannot allow for. Make the whole step NaN, or return independent entries from emission."
            )
    # A support that moves with the state is a property, and says nothing.
    support: Any = type(emission).support
    fixed = isinstance(support, constraints.Constraint) and not isinstance(support, property)
    if fixed and (at := _first((seen & ~support.check(dynamics.y)).reshape(by_step))):
        value = dynamics.y[at[0], at[1]].reshape(seen[0, 0].numel(), -1)[at[2]].squeeze().tolist()
        raise InclusiveVIError(
            f"Series '{names[at[1]]}' is {value} at step {at[0] + begin[at[1]]}, which {kind} cannot "
            "produce. Correct it, or change the emission."
        )


def require_finite(dynamics: Dynamics, paths: Tensor, names: Sequence[str]) -> None:
    """Refuse a series whose paths, (..., steps, series, ...), all overflow."""
    finite = dynamics.log_transitions(paths).isfinite().reshape(-1, dynamics.steps, dynamics.series).any(0)
    if at := _first(~where_live(dynamics.spans.live, finite, True).mT):
        raise InclusiveVIError(
            f"The state of series '{names[at[0]]}', or its density, is NaN or infinite at step "
            f"{at[1] + dynamics.spans.begin[at[0]]}: the {'transition' if at[1] else 'initial distribution'} "
            "overflows. Bound its mean, as with tanh, keep its scale positive, and standardise any inputs."
        )


def observed_moments(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and sd of what is known of each entry on the last axis. The sd of bits and of constants is 1."""
    values = values.where(known, torch.nan).flatten(0, -2)
    mean = values.nanmean(0).nan_to_num(0.0)
    sd = (values - mean).square().nanmean(0).sqrt()
    bits = ((values == 0) | (values == 1) | values.isnan()).all(
        0
    )  # one that is seldom set is huge in its own sds
    return mean, torch.where(bits | ~(sd > 0), 1.0, sd)


def _first(marked: Tensor) -> list[int]:
    return marked.nonzero()[0].tolist() if marked.any() else []


def _trial_states(dynamics: Dynamics, leading: tuple[int, ...]) -> Tensor:
    """Between 0 and 1, which nearly every support holds."""
    form, noise = dynamics.form, Noise("trial", dtype=dynamics.y.dtype, device=dynamics.y.device)
    states = noise.uniform((*leading, *dynamics.shape))
    if form.regimes:
        states[..., -1] = (form.regimes * states[..., -1]).floor()
    return (form.classes * states).floor() if form.classes else states


def path_bands(name: str, title: str, paths: Tensor, schema: Schema) -> Bands:
    """Medians and 90% intervals of (draws, series, steps, ...), with a panel for each entry of a state."""
    panels = series_names(schema)
    if paths.ndim == 4:
        panels = [f"{panel}[{entry}]" for panel in panels for entry in range(paths.shape[-1])]
        paths = paths.transpose(2, 3).flatten(1, 2)
    ordered = paths.sort(0).values
    low, middle, high = (ordered[round(level * (len(paths) - 1))].clone() for level in (0.05, 0.5, 0.95))
    steps = [float(step) for step in range(paths.shape[-1])]
    return Bands(name, title, panels, schema.labels.get("dates") or steps, low, middle, high)
