"""What models of time series ask of their data and of their own code, and the names they show."""

import torch
from torch import Tensor
from torch.distributions import Independent

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.pictures import Bands
from inclusive_vi.modelling.rows import Schema
from inclusive_vi.modelling.series.dynamics import Dynamics, Process
from inclusive_vi.randomness import Noise

#: The fewest observations of a series from which parameters are learned.
FEWEST_OBSERVATIONS = 10


def series_names(schema: Schema) -> list[str]:
    return schema.labels.get("series") or [str(index) for index in range(schema.rows)]


def step_names(schema: Schema) -> list[str]:
    return schema.labels.get("dates") or [str(index) for index in range(schema.shape("y")[0])]


def require_series(schema: Schema, model: str, most_axes: int) -> None:
    if set(schema.shapes) != {"y"} or not 1 <= len(schema.shapes["y"]) <= most_axes:
        held = ", ".join(f"'{name}' {(schema.rows, *shape)}" for name, shape in schema.shapes.items())
        raise InclusiveVIError(
            f"{model} needs only 'y', of shape (series, steps), but the data holds {held or 'nothing'}. For "
            "a table, set data.layout to Series; for one series in an array, pass {'y': values[None]}."
        )
    if schema.shapes["y"][0] < 2:
        raise InclusiveVIError(
            f"'y' has shape {(schema.rows, *schema.shapes['y'])}, which is one step of each series. Its axes "
            "are (series, steps): transpose it."
        )


def require_usable(y: Tensor, names: list[str], learning: bool) -> None:
    """Refuse infinite values and, where parameters are learned, series too short or constant."""
    for name, series in zip(names, y, strict=True):
        if series.isinf().any():
            step = int(series.isinf().nonzero()[0, 0])
            raise InclusiveVIError(
                f"Series '{name}' is infinite at step {step}. Mark a missing value with NaN."
            )
        values = series[~series.isnan()]
        if learning and len(values) < FEWEST_OBSERVATIONS:
            raise InclusiveVIError(
                f"Series '{name}' is too short: it has {len(values)} observations, and its parameters need "
                f"at least {FEWEST_OBSERVATIONS}. Leave it out; the axes of 'y' are (series, steps)."
            )
        if learning and values.min() == values.max():
            raise InclusiveVIError(
                f"Series '{name}' is constant, so its likelihood has no maximum. Leave it out."
            )


def require_broadcasting(model: Process, theta: Values, y: Tensor) -> None:
    """Code that mixes up the leading axes may well run, so a batch is compared with one of its entries."""
    shape = model.algebra.shape
    settings, steps, series = [size for size in (2, 3, 5, 7, 11) if size not in (*shape, *y.shape[2:])][:3]
    chosen = torch.arange(series) % len(y)
    y = Dynamics(model, theta, y).y[0, chosen]
    theta = {name: value[chosen] for name, value in theta.items()}
    noise = Noise("trial", dtype=y.dtype, device=y.device)
    paths = 0.3 * noise.normal((settings, steps, series, *shape))
    advice = (
        "theta's entries and the state come with leading axes, as in (particles, series). Index from the "
        "end, as in state[..., 0], and add [..., None] to a scalar parameter that multiplies a vector."
    )
    try:
        batched = {name: value.expand(settings, 1, *value.shape) for name, value in theta.items()}
        together = Dynamics(model, batched, torch.stack([y] * steps, 1)).log_joint(paths)
        last = {name: value[-1:] for name, value in theta.items()}
        alone = Dynamics(model, last, torch.stack([y[-1:]] * steps, 1)).log_joint(paths[-1, :, -1:])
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


def require_whole_observations(dynamics: Dynamics, names: list[str]) -> None:
    """A joint emission, unlike independent ones, cannot leave out some of a step's entries."""
    if dynamics.y.ndim == 2:
        return
    with validation(False):
        state = dynamics.y.new_zeros((dynamics.series, *dynamics.algebra.shape))
        emission = dynamics.model.emission(dynamics.theta, state)
    partial = dynamics.seen.any(-1) & ~dynamics.seen.all(-1)
    if emission.event_shape and not isinstance(emission, Independent) and partial.any():
        step, series = partial.nonzero()[0].tolist()
        raise InclusiveVIError(
            f"Step {step} of series '{names[series]}' is partly missing, which {type(emission).__name__} "
            "cannot allow for. Make the whole step NaN, or return independent entries from emission."
        )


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
