"""A Pyro program run on new rows, as a model with a `predictive`."""

from collections.abc import Callable, Mapping
from inspect import BoundArguments
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.modelling.batching import Tolerance
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.models.pyro_bridge.replay import Replay


class _Predictor(LogDensity):
    def __init__(self, site: Callable[[Values], Distribution], latents: Mapping[str, Latent]) -> None:
        super().__init__(None, latents)
        self.site = site

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return self.site(z)


def on_new_rows(
    program: Callable[..., Any],
    arguments: BoundArguments,
    latents: Mapping[str, Latent],
    run: Callable[[Values, Callable[[], Any]], Replay],
    z: Values,
    batch: Batch,
    site: str | None,
) -> Target:
    """`arguments` are those of the fit, `run` replays a call of the program, and `z` is any draw."""

    def replay(z: Values) -> Replay:
        return run(z, lambda: program(*arguments.args, **arguments.kwargs))

    with Tolerance():
        observations = replay(z).observations
        if site is None and len(observations) == 1:
            (site,) = observations
        if site not in observations:
            raise InclusiveVIError(
                f"Name the observed Pyro site to predict, as in predict(rows, site=...). "
                f"{suggest(site or '', observations)}"
            )
        observed = [item.value for item in observations.values()]
        _put_rows(arguments, batch, observed, len(torch.atleast_1d(observations[site].value)))
        shape = replay(z).fixed[site].value.shape
    if shape[:1] != (count_rows(batch),):
        raise InclusiveVIError(
            f"For {count_rows(batch):,} new rows, the Pyro site '{site}' has shape {tuple(shape)}. To predict, "
            "the program must take its data as arguments, with rows on the first axis."
        )
    model = _Predictor(lambda z: replay(z).fixed[site].distribution, latents)
    target = Target(model, Schema(shapes={model.observed: tuple(shape[1:])}))
    target.batcher.tolerant = True
    return target


def _put_rows(arguments: BoundArguments, batch: Batch, observed: list[Tensor], fitted_rows: int) -> None:
    """Observations, which no prediction reads, are filled in. A count of the rows follows them."""
    given, rows = arguments.arguments, count_rows(batch)
    if not any(name in given for name in batch):
        raise InclusiveVIError(
            f"The new data holds none of the Pyro program's arguments. {suggest(next(iter(batch)), given)}"
        )
    for name, value in given.items():
        by_row = isinstance(value, Tensor) and value.shape[:1] == (fitted_rows,)
        if by_row and any(value is item for item in observed):
            given[name] = value[:1].expand(rows, *value.shape[1:])
        elif name in batch:
            given[name] = batch[name].to(value.dtype) if isinstance(value, Tensor) else batch[name]
        elif by_row:
            raise InclusiveVIError(f"The new data lacks '{name}', which the Pyro program was fitted with.")
        elif type(value) is int and value == fitted_rows:
            given[name] = rows
