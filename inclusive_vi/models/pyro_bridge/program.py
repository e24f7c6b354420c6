"""A Pyro program's joint density, and the trials that show whether it has one."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.batching import Batcher, Tolerance, validation
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.overrides.host_tensors import FollowDevice
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.modelling.target import Target
from inclusive_vi.models.pyro_bridge.new_rows import on_new_rows
from inclusive_vi.models.pyro_bridge.parameters import Parameters
from inclusive_vi.models.pyro_bridge.replay import Replay
from inclusive_vi.models.pyro_bridge.sites import Site, bounds_of, latent_of, shape_of
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.torch_internals.distributions import validates
from inclusive_vi.torch_internals.trees import tree_leaves, tree_map_only

_TRIAL_SPREADS = (0.3, -0.3, 1.0, -1.0, 3.0, -3.0)
_DRAWS_PER_CALL = 512


@dataclass
class Program:
    """Opaque to storage and to `nn.Module`: a saved posterior gets no data, and a module's parameters stay its own."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Program":
        return self  # a fit copies its model but never changes this, which may hold what cannot be copied


class PyroModel(Model):
    """The whole joint density is `log_prior`, since the program holds its own data."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program = program
        tensors = [leaf for leaf in tree_leaves((program.args, program.kwargs)) if isinstance(leaf, Tensor)]
        for index, tensor in enumerate(tensors):  # as buffers they follow the fit's precision and device
            self.register_buffer(f"argument_{index}", tensor.detach(), persistent=False)
        self.learned = Parameters()
        self.double()
        self._latents: dict[str, Latent] = {}
        self._bounds: dict[str, list[Tensor]] = {}
        self._padding: frozenset[str] = frozenset()
        self._watch_bounds = True
        with torch.no_grad(), seeded("pyro"), FollowDevice():  # its arguments may be on a device already
            with Tolerance(double=True):  # so that a narrow support far from zero is not rounded
                first = self._first_run()
                if not self._latents:
                    raise InclusiveVIError(
                        "The Pyro model has no unobserved pyro.sample site, so nothing to fit."
                    )
                for site in first.observations.values():
                    _check_observation(site)
            self._try_out()

    def latents(self, schema: Schema) -> Mapping[str, Latent]:
        return self._latents

    def log_prior(self, z: Values) -> Tensor:
        return self._replay(z).log_joint(self._padding).to(next(iter(z.values())).dtype)

    def deterministic(self, draws: Values) -> Values:
        """The `pyro.deterministic` sites for draws such as `posterior.sample()` gives: (draws, *shape)."""
        return self._for_each(
            draws, lambda run: {name: site.value for name, site in run.fixed.items() if site.deterministic}
        )

    def params(self) -> Values:
        """Each `pyro.param` as it was learned. Pyro's own store is left as it was."""
        return {name: self.learned.value(name).detach() for name in self.learned.names}

    def predictor(self, batch: Batch, z: Values, site: str | None = None) -> Target:
        """A model whose `predictive` is an observed site's, with `batch` for the arguments of those names."""
        args, kwargs = self._arguments()
        arguments = signature(getattr(self.program.function, "forward", self.program.function)).bind(
            *args, **kwargs
        )

        def run(z: Values, call: Callable[[], Any]) -> Replay:
            return Replay(partial(self._supply_again, z), self.learned.supply).run(call)

        return on_new_rows(self.program.function, arguments, self._latents, run, z, batch, site)

    def pointwise(self, draws: Values) -> tuple[Values, Values]:
        """Each observed site's unmasked values, and their log likelihoods for each draw."""
        with torch.no_grad(), Tolerance():
            sites = self._replay({name: value[0] for name, value in draws.items()}).observations
        terms = self._for_each(
            draws, lambda run: {name: run.fixed[name].log_prob(observed=True) for name in sites}
        )
        values = {}
        for name, site in sites.items():
            shape = terms[name].shape[1:]
            values[name] = site.value.expand(shape + site.distribution.event_shape)
            if isinstance(site.mask, Tensor):
                kept = site.mask.expand(shape)
                values[name], terms[name] = values[name][kept], terms[name][:, kept]
        return values, terms

    @torch.no_grad()
    def _for_each(self, draws: Values, read: Callable[[Replay], Values]) -> Values:
        def one(z: Values) -> Values:
            return read(self._replay(z))

        pieces = []
        with validation(False), Tolerance():
            for start in range(0, len(next(iter(draws.values()))), _DRAWS_PER_CALL):
                piece = {name: value[start : start + _DRAWS_PER_CALL] for name, value in draws.items()}
                try:
                    pieces.append(torch.vmap(one)(piece))
                except Exception:  # a fault of the model itself comes up again in the loop
                    for values in zip(*piece.values(), strict=True):
                        found = one(dict(zip(piece, values, strict=True)))
                        pieces.append({name: value[None] for name, value in found.items()})
        return {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        tensors = iter(self._buffers.values())
        return tree_map_only(Tensor, lambda _: next(tensors), (self.program.args, self.program.kwargs))

    def _call(self) -> None:
        args, kwargs = self._arguments()
        self.program.function(*args, **kwargs)

    def _first_run(self) -> Replay:
        """Validated as the user has it, so that each distribution records whether to check its data."""
        try:
            return Replay(self._discover, self.learned.discover).run(self._call, validates())
        except ValueError:  # perhaps only at this arbitrary point; a real fault is raised again
            return Replay(self._discover, self.learned.discover).run(self._call)

    def _discover(self, message: dict[str, Any]) -> Tensor:
        name = message["name"]
        self._latents[name], self._bounds[name] = latent_of(message), bounds_of(message["fn"])
        space = Space({name: self._latents[name]})
        return space.constrain(0.1 * self._noise(name).normal((space.size,)))[name]

    def _noise(self, purpose: str) -> Noise:
        return Noise("pyro", purpose, device=next((buffer.device for buffer in self.buffers()), "cpu"))

    def _replay(self, z: Values) -> Replay:
        """Every run is checked, since a branch may be taken only where the posterior turns out to lie."""
        run = Replay(partial(self._supply, z), self.learned.supply).run(self._call)
        if len(run.latent) < len(self._latents):
            raise _changing(next(name for name in self._latents if name not in run.latent))
        return run

    def _supply(self, z: Values, message: dict[str, Any]) -> Tensor:
        name = message["name"]
        if name not in self._latents or shape_of(message) != self._latents[name].shape:
            raise _changing(name)
        if self._watch_bounds and not _same(bounds_of(message["fn"]), self._bounds[name]):
            raise InclusiveVIError(
                f"The support of the Pyro site '{name}' depends on another latent, but from_pyro needs fixed "
                "supports. Draw it on a fixed one and then shift or scale it: for Uniform(0, a), draw u from "
                "Uniform(0, 1) and use a * u."
            )
        return z[name]

    def _supply_again(self, z: Values, message: dict[str, Any]) -> Tensor:
        name = message["name"]
        if name not in z or shape_of(message) != z[name].shape:
            raise InclusiveVIError(
                f"The new rows need values of the Pyro site '{name}' that were not fitted. Pass the other "
                "latents of posterior.sample() to Pyro's Predictive, which draws them afresh."
            )
        return z[name]

    def _try_out(self) -> None:
        space = Space(self._latents)
        direction = self._noise("trial").normal((space.size,))
        points = torch.stack([spread * direction for spread in _TRIAL_SPREADS])
        trials = []
        with Tolerance():
            for z in map(space.constrain, points):
                try:
                    first, again = self._replay(z), self._replay(z)
                    value = first.log_joint()
                except InclusiveVIError:
                    raise
                except (ArithmeticError, ValueError):  # the fit rejects such points too
                    continue
                if not _same([value], [again.log_joint()], 1e-12):
                    raise InclusiveVIError(
                        "The Pyro model gives different densities for the same latents, so it draws random "
                        "numbers that from_pyro cannot see. Draw each with pyro.sample, unblocked, and turn "
                        "dropout off."
                    )
                trials += [(z, first, value)] if value.isfinite() else []
            self._padding = frozenset(name for name in self._latents if self._is_padded(name, trials))
        # vmap refuses to compare bounds that were computed from a latent, so success shows that none is.
        batcher = Batcher()
        batcher.tolerant = True
        for batcher.writable in (False, True):
            with suppress(Exception):
                batcher(self.log_prior, space.constrain(points[:2]))
                self._watch_bounds = False
                return

    def _is_padded(self, name: str, trials: list[tuple[Values, Replay, Tensor]]) -> bool:
        """Whether a latent's masked entries affect nothing. If they do, masking them means a flat prior."""
        if len(trials) < 2:
            return False
        for (z, run, value), (other, _, _) in zip(trials, [*trials[1:], trials[0]], strict=True):
            site = run.latent[name]
            if site.mask is None:
                return False
            moved = z | {name: torch.where(site.over_events(site.mask), z[name], other[name])}
            if not _same([self._replay(moved).log_joint()], [value], 1e-12):
                return False
        return True


def _same(these: list[Tensor], those: list[Tensor], tolerance: float = 1e-6) -> bool:
    return len(these) == len(those) and all(
        this.shape == that.shape and bool(torch.isclose(this, that.to(this), tolerance, 0.0, True).all())
        for this, that in zip(these, those, strict=True)
    )


def _changing(name: str) -> InclusiveVIError:
    return InclusiveVIError(
        f"The Pyro site '{name}' comes and goes, or changes shape, with the values of other latents, but "
        "from_pyro needs the same latents in every run. Draw them all, and choose with torch.where."
    )


def _check_observation(site: Site) -> None:
    distribution, value = site.distribution, site.value
    own = value.shape[: value.ndim - len(distribution.event_shape)]
    both = torch.broadcast_shapes(own, distribution.batch_shape)
    if own.numel() == math.prod(distribution.batch_shape) < both.numel():
        raise InclusiveVIError(
            f"The Pyro site '{site.name}' observes values of shape {tuple(own)} under a distribution of "
            f"shape {tuple(distribution.batch_shape)}, which pairs every value with every row. "
            "Give both one shape."
        )
    with suppress(NotImplementedError):  # no support is declared
        support = distribution.support
        if validates(distribution) and support is not None and support.is_discrete:
            outside = ~support.check(value)
            if (outside if site.mask is None else outside & site.mask).any():
                raise InclusiveVIError(
                    f"The Pyro site '{site.name}' observes values outside its support, "
                    f"{support}. Recode them, or mask missing ones with poutine.mask."
                )
