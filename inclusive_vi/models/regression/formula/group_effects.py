"""The coefficients that vary between the groups of one grouping."""

import zlib
from dataclasses import replace
from itertools import combinations, groupby

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from inclusive_vi.modelling.densities import log_sigmoid
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.models.regression.formula.priors import ChosenPriors, Prior
from inclusive_vi.models.regression.formula.weights import row_mean, row_sd

_CORRELATION = Prior("lkj", (2.0,))


class GroupEffects(nn.Module):
    """A group's effects are `factor` times a standard normal vector.

    The sds have exponential priors by default, with a mean of one unit of eta over the column's spread. An
    intercept's sd and correlations are those at the means of its slopes' columns, unless that sd's prior is set.

    Attributes:
        names: Of the columns' effects, as `floor|county`.
        sets: The columns whose effects are correlated with one another.
    """

    #: The prior of an sd over its unit.
    default = Prior("exponential", (1.0,))
    centring: Tensor
    units: Tensor
    resolution: Tensor

    def __init__(self, schema: Schema, group: str, prefix: str, chosen: ChosenPriors) -> None:
        super().__init__()
        self.group, self.prefix, self.levels = group, prefix, schema.labels[f"group {group}"]
        self.columns = columns = schema.labels[f"slopes {group}"]
        self.names = [prefix + "|".join(filter(None, (column, group))) for column in columns]
        self.width, self.size = len(columns), len(columns) * len(self.levels)
        self.sets = [
            list(run) for _, run in groupby(range(self.width), schema.labels[f"sets {group}"].__getitem__)
        ]
        self.pairs = [pair for members in self.sets for pair in combinations(members, 2)]
        self.pair_names = [
            f"{prefix}{columns[first]},{columns[second]}|{group}" for first, second in self.pairs
        ]
        self.chosen = [
            chosen.find(
                "positive", f"sd[{name}]", name, f"{column}|{group}", f"{term}|{group}", f"sd[{group}]", "sd"
            )
            for name, column, term in zip(self.names, columns, schema.labels[f"terms {group}"], strict=True)
        ]
        rows = [f"cor[{name}]" for name in self.pair_names if len(self.pairs) == 1]
        self.correlation = chosen.find("correlation", *rows, f"cor[{group}]", "cor") if self.pairs else None
        #: The intercept and then its slopes, if it has any.
        self.led = next((each for each in self.sets if columns[each[0]] == "intercept" and len(each) > 1), [])
        self.wall = 0.2 * len(self.levels) ** -0.25  # about a third of the posterior's width at an sd of zero
        self.register_buffer("centring", torch.eye(self.width, dtype=torch.float64))
        for name in ("units", "resolution"):
            self.register_buffer(name, torch.ones(self.width, dtype=torch.float64))

    def latents(self) -> dict[str, Latent]:
        """Coordinates of the sds, and a Cholesky factor for each set."""
        latents = {self._key("sd"): Latent((self.width,), labels=self.columns)}
        for members in self.sets:
            if len(members) > 1:
                latents[self._key("cor", members)] = Latent((len(members),) * 2, constraints.corr_cholesky)
        return latents

    def _key(self, kind: str, members: list[int] | None = None) -> str:
        return f"{kind} {self.prefix}{self.group}" if members is None else f"{kind} {self.names[members[0]]}"

    def initialise(self, data: Batch, unit: Tensor) -> None:
        slopes = data[f"slopes {self.group}"]
        means, followers = row_mean(slopes, data), self.led[1:]
        spread = row_mean(slopes.square(), data).sqrt()
        if followers:
            spread[followers] = row_sd(slopes[:, followers], data)
        self.units.copy_(unit / spread.where(spread > 0, 1.0))
        if followers and self.chosen[self.led[0]] is None:
            self.centring[self.led[0], followers] = -means[followers]
        elif followers:  # zero may lie far from the rows
            self.units[self.led[0]] = unit.hypot((means * self.units)[followers].norm())
        self.resolution.copy_(self.units)

    def set_resolution(self, data: Batch, weights: Tensor) -> None:
        """To the standard error of one group's effect, where `weights` are the rows' information on eta."""
        information = weights @ (data[f"slopes {self.group}"] @ self.centring).square() / len(self.levels)
        self.resolution.copy_(information.rsqrt().minimum(self.units))

    def sds(self, z: Values) -> tuple[Tensor, Tensor]:
        """Those that the priors are on, and the log Jacobian.

        The data cannot tell apart sds below the resolution. On a log scale those would be a long thin tail, which
        q misses. So the scale is logarithmic above the resolution and linear below it, with a soft wall at zero.
        """
        beyond = (z[self._key("sd")] + 1) / self.wall
        place = self.wall * nn.functional.softplus(beyond, threshold=40)
        rise = place.expm1()
        sinh = 0.5 * (rise + rise / (1 + rise))
        slope = self.resolution * (1 + rise - sinh)
        return self.resolution * sinh, (slope.log() + log_sigmoid(beyond)).sum()

    def draw_latents(self, count: int) -> Values:
        """From their prior."""
        sds = torch.stack([prior.sample((count,)) for prior in self.priors().values()], 1).to(self.units)
        beyond = (sds / self.resolution).asinh() / self.wall
        z = {self._key("sd"): self.wall * (beyond + (-(-beyond).expm1()).log()) - 1}
        factors = {name: latent.shape for name, latent in self.latents().items() if name not in z}
        prior = self.correlation or _CORRELATION
        return z | {name: prior.sample((count, *shape)).to(sds) for name, shape in factors.items()}

    def factor(self, z: Values, sds: Tensor) -> Tensor:
        """A square root of the covariance of a group's effects: (width, width)."""
        scaled = self.centring * sds
        if not self.pairs:
            return scaled
        parts = [scaled[:, members[0] : members[-1] + 1] for members in self.sets]
        for place, members in enumerate(self.sets):
            if len(members) > 1:
                parts[place] = parts[place] @ z[self._key("cor", members)]
        return torch.cat(parts, 1)

    def log_prior(self, z: Values, sds: Tensor) -> Tensor:
        """Of the sds and the correlations."""
        default = self.default.log_prob(sds / self.units) - self.units.log()
        total = default.sum()
        for place, prior in enumerate(self.chosen):
            if prior is not None:
                total = total - default[place] + prior.log_prob(sds[place])
        for members in self.sets:
            if len(members) > 1:
                total = total + (self.correlation or _CORRELATION).log_prob(z[self._key("cor", members)])
        return total

    def priors(self) -> dict[str, Prior]:
        """Of `sds`, under their rows in the summary."""
        units = zip(self.chosen, self.units.tolist(), strict=True)
        priors = [prior or self.default.scaled(unit) for prior, unit in units]
        if self.led:
            priors[self.led[0]] = replace(priors[self.led[0]], remark=self._place())
        return {f"sd[{name}]": prior for name, prior in zip(self.names, priors, strict=True)}

    def _place(self) -> str:
        """Where the intercept is whose sd and correlations have the priors."""
        if not self.led:
            return ""
        where = "are at their means" if self.centring.triu(1).any() else "are 0"
        return f"for the intercept where its slopes' columns {where}"

    def statements(self) -> dict[str, str]:
        """Of the correlations and the effects."""
        prior = replace(self.correlation or _CORRELATION, remark=self._place())
        correlation = {f"cor[{self.group}]": str(prior)} if self.pairs else {}
        return correlation | {name: f"normal(0, sd[{name}])" for name in self.names}

    def spreads(self, factor: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The effects' sds, and the correlation of each of `pairs`."""
        sds = factor.square().sum(1).clamp_min(torch.finfo(factor.dtype).tiny).sqrt()
        return sds, [
            (factor[one] * factor[other]).sum() / (sds[one] * sds[other]) for one, other in self.pairs
        ]

    def effects(self, factor: Tensor, standard: list[Tensor]) -> list[Tensor]:
        return mix(factor, standard)

    def design(self, data: Batch) -> Tensor:
        """A column for each effect: (rows, size)."""
        member = nn.functional.one_hot(data[f"group {self.group}"], len(self.levels))
        return (data[f"slopes {self.group}"][:, :, None] * member[:, None]).flatten(1)

    def contribution(self, effects: list[Tensor], data: Batch) -> Tensor:
        """To each row's eta. `effects` has a vector over the groups for each column."""
        return self._combined([effect.gather(0, data[f"group {self.group}"]) for effect in effects], data)

    def with_new_groups(self, effects: list[Tensor], factor: Tensor, seed: Tensor, data: Batch) -> Tensor:
        """The same, where a new group's effects are a draw from the population that depends only on it and `seed`.

        A key below zero stands for a typical group, whose effects are zero.
        """
        keys = data[f"new {self.group}"]
        noise = [
            _hashed_normal(seed, keys, zlib.crc32(name.encode())).to(factor.dtype) for name in self.names
        ]
        drawn = self._combined(mix(factor, noise), data)
        return torch.where(keys > 0, drawn, self.contribution(effects, data) * (keys == 0))

    def _combined(self, by_row: list[Tensor], data: Batch) -> Tensor:
        slopes = data[f"slopes {self.group}"]
        terms = [
            effect if column == "intercept" else effect * slopes[:, place]
            for place, (column, effect) in enumerate(zip(self.columns, by_row, strict=True))
        ]
        return sum(terms[1:], terms[0])


def mix(matrix: Tensor, vectors: list[Tensor]) -> list[Tensor]:
    """A small matrix times a list of long vectors."""
    if len(vectors) == 1:
        return [matrix[0, 0] * vectors[0]]
    return list((matrix[:, :, None] * torch.stack(vectors)).sum(1).unbind())


def _hashed_normal(seed: Tensor, keys: Tensor, salt: int) -> Tensor:
    """A counter-based generator, so that `predictive` stays a plain function of a draw and its rows."""
    state = torch.full_like(keys, salt)
    for word in (seed, seed >> 32, keys):
        state = (state ^ word) & 0xFFFFFFFF
        for _ in range(2):
            state = ((state ^ (state >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
        state = state ^ (state >> 16)
    return 2**0.5 * (((state >> 9) + 0.5) / 2**22 - 1).erfinv()
