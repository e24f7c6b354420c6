"""One linear predictor: common effects, group effects, and the latents that they are made from."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.models.regression.formula.common_effects import CommonEffects, times
from inclusive_vi.models.regression.formula.conditional import Conditional
from inclusive_vi.models.regression.formula.group_effects import GroupEffects
from inclusive_vi.models.regression.formula.priors import ChosenPriors
from inclusive_vi.models.regression.formula.smooths import Smooth

_DENSE_EFFECTS = 96  # the most group effects in a matrix that is factorised for every draw
_DENSE_SMOOTHS = 20  # fewer, since smooths are seldom confounded with one another, as groupings are


class Coefficients(NamedTuple):
    """One draw, in the table's own units. The dicts have an entry for each grouping."""

    beta: Tensor
    effects: dict[str, list[Tensor]]
    factors: dict[str, Tensor]
    log_prior: Tensor


class Predictor(nn.Module):
    """The arguments are those of `CommonEffects`. One that is `of_parameter` reads the tensors that have its prefix."""

    def __init__(
        self,
        schema: Schema,
        prefix: str,
        chosen: ChosenPriors,
        own_intercept: bool = True,
        of_parameter: bool = False,
    ) -> None:
        super().__init__()
        self.key, self.source = f"white {prefix}beta", prefix * of_parameter
        piloted = any(kind in name for name in schema.shapes for kind in ("group ", "smooth "))
        schema = Schema(schema.rows, self._own(schema.shapes), self._own(schema.labels))
        chosen = chosen.within(self.source)
        self.common = CommonEffects(schema, prefix, chosen, own_intercept)
        named = [name.partition(" ")[::2] for name in schema.shapes]
        groups = [GroupEffects(schema, name, prefix, chosen) for kind, name in named if kind == "group"]
        smooths = [Smooth(schema, name, prefix, chosen) for kind, name in named if kind == "smooth"]
        self.groupings: list[GroupEffects] = [*groups, *smooths]
        self.blocks: list[Conditional] = []
        if piloted:
            order = [*smooths, *sorted(groups, key=lambda grouping: grouping.size)]
            large, small, others = order.pop() if order else None, list[GroupEffects](), list[GroupEffects]()
            for each in order:
                limit = _DENSE_EFFECTS if each in groups else min(_DENSE_EFFECTS, _DENSE_SMOOTHS)
                (small if each.size + sum(kept.size for kept in small) <= limit else others).append(each)
            self.blocks = [Conditional(large, self.common, small)]
            self.blocks += [Conditional(each, None, []) for each in others]
        self.parts = nn.ModuleList([*self.groupings, *self.blocks])

    def _own(self, named: dict[str, Any]) -> dict[str, Any]:
        """The rows' weights are every predictor's."""
        return {
            name.removeprefix(self.source): item
            for name, item in named.items()
            if name.startswith(self.source) or name == "weights"
        }

    def scale_latents(self) -> dict[str, Latent]:
        return {name: latent for grouping in self.groupings for name, latent in grouping.latents().items()}

    def white_latents(self) -> dict[str, Latent]:
        latents = {self.key: Latent((self.common.size,), labels=self.common.names)}
        for grouping in self.groupings:
            latent = Latent((len(grouping.levels),), labels=grouping.levels)
            latents |= {f"white {name}": latent for name in grouping.names}
        return latents

    def initialise(self, data: Batch, centre: Tensor, unit: Tensor) -> None:
        data = self._own(data)
        self.common.initialise(data, centre, unit)
        for grouping in self.groupings:
            grouping.initialise(data, unit)
        for block in self.blocks:
            block.reset()

    def forward(self, z: Values, sharpness: Tensor | float) -> Coefficients:
        """Its `log_prior` is a density of the latents."""
        common, effects, factors, terms = z[self.key], {}, {}, []
        for grouping in self.groupings:
            sds, log_jacobian = grouping.sds(z)
            factors[grouping.group] = grouping.factor(z, sds)
            terms += [grouping.log_prior(z, sds), log_jacobian]
        for block in self.blocks:
            whites = [[z[f"white {name}"] for name in grouping.names] for grouping in block.groupings]
            solution = block(
                z[self.key], whites, [factors[each.group] for each in block.groupings], sharpness
            )
            common = common if solution.common is None else solution.common
            standard = [vector for each in solution.standard for vector in each]
            terms += (
                [solution.log_jacobian, normal_log_prob(torch.cat(standard)).sum()]
                if standard
                else [solution.log_jacobian]
            )
            for grouping, vectors in zip(block.groupings, solution.standard, strict=True):
                effects[grouping.group] = grouping.effects(factors[grouping.group], vectors)
        beta = self.common(common)
        return Coefficients(beta, effects, factors, sum(terms, self.common.log_prior(beta)))

    def eta(self, coefficients: Coefficients, z: Values, data: Batch) -> Tensor:
        data = self._own(data)
        eta = times(data["x"], coefficients.beta)
        for grouping in self.groupings:
            effects, factor = coefficients.effects[grouping.group], coefficients.factors[grouping.group]
            if f"new {grouping.group}" in data:  # a latent's last digits are as good as random
                eta = eta + grouping.with_new_groups(effects, factor, (z[self.key][0] * 2**40).long(), data)
            else:
                eta = eta + grouping.contribution(effects, data)
        return eta + data["offset"] if "offset" in data else eta

    def set_quadratic(
        self, z: Values, sharpness: Tensor | float, data: Batch, weights: Tensor, pulls: Tensor
    ) -> None:
        """As in `Conditional`, but in the whole of eta. Each block takes the others as they are at `z`."""
        own = self._own(data)
        for block in self.blocks:
            coefficients = self(z, sharpness)
            rest = self.eta(coefficients, z, data)
            for grouping in block.groupings:
                rest = rest - grouping.contribution(coefficients.effects[grouping.group], own)
            if block.common_size:
                rest = rest - own["x"] @ (coefficients.beta - self.common.origin)
            block.set_quadratic(own, weights / sharpness**2, (pulls - weights * rest) / sharpness**2)

    def set_resolution(self, data: Batch, weights: Tensor) -> None:
        for grouping in self.groupings:
            grouping.set_resolution(self._own(data), weights)

    def draw_latents(self, count: int, intercept: Tensor | None) -> Values:
        """From their prior, given an `intercept` whose prior is another's. It gives up the pilot's coordinates."""
        for block in self.blocks:
            block.reset(whiten_common=False)
        like = self.common.origin
        z = {name: torch.randn(count, *item.shape).to(like) for name, item in self.white_latents().items()}
        values = [prior.sample((count,)).to(like) for prior in self.common.priors().values()]
        z[self.key] = self.common.white_of(
            torch.stack(values if intercept is None else [intercept, *values], 1)
        )
        return z | {
            name: drawn for each in self.groupings for name, drawn in each.draw_latents(count).items()
        }
