"""Answers for series that the fit has not seen: their states, missing steps, evidence and forecasts."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from inclusive_vi.checks.registry import FREE
from inclusive_vi.data.convert import as_dataset, new_batches
from inclusive_vi.data.preprocessing.categories import rows_where
from inclusive_vi.data.preprocessing.series import History, Series
from inclusive_vi.data.sequences import as_series
from inclusive_vi.data.table import Table
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.laplace_paths import laplace
from inclusive_vi.families.twist import Twist
from inclusive_vi.families.twisted import TwistedPaths, twisted_paths
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.series.series_checks import require_finite
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.policy import Policy
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.prediction import spread_out
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.answers import Answers, infer
from inclusive_vi.structures.forecast import observation_figures
from inclusive_vi.structures.path_checks import coverage
from inclusive_vi.structures.series_problem import PathProblem, series_rungs

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS_AT_ONCE = 2**14  # in one draw of the series that are answered together


def read_new(fit: Fit, data: Any) -> tuple[Batch, list[str], History]:
    """The tensors, the series' names, and any dates and prices. The number of steps is free."""
    import pandas as pd

    from inclusive_vi.data.reading import frames

    layout, schema, model = fit.dataset.layout, fit.target.schema, fit.model
    assert isinstance(model, StateSpaceModel)
    names, history = [], History(np.empty((0, 0)), [], [])
    if data is None:
        raise InclusiveVIError("This needs new series: a file, a DataFrame, a dict of arrays or a list.")
    if not isinstance(data, Table | pd.DataFrame | str | os.PathLike):
        batch = as_dataset(data, model).train.take()
    elif layout is None:
        raise InclusiveVIError(
            "The fit took arrays, so give the new data as {'y': array} of shape (series, steps, ...)."
        )
    elif isinstance(layout, Series):
        options = replace(
            fit.reading_options(data if isinstance(data, Table) else Table(data)), test_fraction=0.0
        )
        options.check()
        frame = frames.read_table(options.path, options)[0]
        history = layout.history(
            frame[rows_where(frame, options.where, must_match=True)] if options.where else frame
        )
        batch, names = {"y": torch.from_numpy(history.y)}, model.series_names
    else:
        source = data.path if isinstance(data, Table) else data
        ((ids, batch),) = new_batches(source, layout, 2**62, fit.reading_options(data))
        batch, names = as_series(batch), ids.iloc[:, 0].astype(str).tolist()
    own = bool(model.theta_space.size)
    for name in (name for name in ("y", "inputs") if name in schema.shapes):
        wanted, shape = schema.shapes[name][1:], tuple(batch[name].shape) if name in batch else ()
        if len(shape) < 2 or shape[2:] != wanted or not shape[0] or (own and shape[0] != schema.rows):
            described = ", ".join(map(str, (schema.rows if own else "series", "steps", *wanted)))
            raise InclusiveVIError(
                f"The new '{name}' needs the shape ({described}), but has {shape or 'no values'}."
            )
    if own and names and names != model.series_names:
        raise InclusiveVIError(
            "Each fitted series has parameters of its own, so the new table must hold the same series, in order."
        )
    rows = Rows({name: batch[name] for name in batch.keys() & {"length", *schema.shapes}})
    rows.dtype, rows.device = fit.approximation.dtype, fit.approximation.device
    names = names or (model.series_names if own else [str(number) for number in range(rows.count)])
    return as_series(rows.take(), 2) | {"row": torch.arange(rows.count, device=rows.device)}, names, history


def new_problem(fit: Fit, batch: Batch, names: list[str], policy: Policy) -> PathProblem:
    """With the encoder's twists. Those that were learned for other series are no use, so Laplace's take their place."""
    model, family = fit.model, fit.approximation.family
    assert isinstance(model, StateSpaceModel)
    model.check_observations(batch, names)
    if getattr(family, "amortised", False):
        q = twisted_paths(family(batch))
    else:
        dynamics = model.dynamics(batch)
        zeros = dynamics.y.new_zeros((dynamics.steps, dynamics.series, *dynamics.shape))
        normal = dynamics.has_normal_transitions
        twist = (
            laplace(model, batch, model.offset[None]).twist.at(0) if normal else Twist(zeros, zeros, zeros)
        )
        q = TwistedPaths(dynamics, twist, compiles=False)
    problem = PathProblem(fit.target, batch, q, names, policy)
    trial = q.sample(fit.noise("trial").normal((4, problem.units, problem.space.size)))
    require_finite(q.dynamics, q.dynamics.to_paths(trial), names)
    return problem


def new_problems(fit: Fit, batch: Batch, names: list[str], policy: Policy) -> Iterator[PathProblem]:
    """A few series at a time, in their order."""
    per_step = fit.target.space.size // fit.target.schema.shape("y")[0]
    size = max(1, _NUMBERS_AT_ONCE // (batch["y"][0].numel() + batch["y"].shape[1] * per_step))
    for start in range(0, len(names), size):
        part = {name: tensor[start : start + size] for name, tensor in batch.items()}
        yield new_problem(fit, part, names[start : start + size], policy)


def answer(problem: PathProblem, correct: str, draws: int, noise: Noise) -> Answers:
    checks = FREE if correct == "none" else [*FREE, coverage]
    return infer(problem, series_rungs(problem, correct, draws), checks, draws, noise)


def steps_table(
    problem: PathProblem, found: Answers, dates: list[str], interval: float, seed: int
) -> pd.DataFrame:
    """A row for each step of each series: the observation that its states suggest, and the states themselves."""
    import pandas as pd

    dynamics, spans = problem.q.dynamics, problem.q.dynamics.spans
    paths, inputs = dynamics.to_paths(found.points.transpose(0, 1)), dynamics.observed.inputs
    shape, inside = (len(paths), *dynamics.y.shape), spans.inside.cpu().numpy()
    _, emitted = observation_figures(dynamics.emission(paths, inputs), shape, interval, seed)
    missing = ~dynamics.seen.reshape(*shape[1:3], -1).all(-1)
    figures = {"missing": missing} | {
        name: torch.as_tensor(value, device=missing.device) for name, value in emitted.items()
    }
    figures = {name: spans.place(value) for name, value in figures.items()}
    for figure, values in (("mean", found.mean), ("sd", found.sd)):
        figures |= {f"{name}_{figure}": value for name, value in dynamics.values(values).items()}
    series, steps = inside.nonzero()
    columns: dict[str, Any] = {"series": np.array(problem.names)[series], "step": steps}
    columns |= {"date": np.array(dates)[steps]} if dates else {}
    columns |= spread_out({name: value.cpu().numpy()[inside] for name, value in figures.items()})
    by_series = {"flagged": found.flagged.cpu().numpy(), "correction": np.array(found.correction)}
    return pd.DataFrame(columns | {name: value[series] for name, value in by_series.items()})
