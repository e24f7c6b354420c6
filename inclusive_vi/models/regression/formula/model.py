"""Generalised linear and mixed models, written as a formula."""

import math
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from inclusive_vi.errors import InclusiveVIError, require_choice
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.model import Model, Statement
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.regression.formula import pilot
from inclusive_vi.models.regression.formula.likelihoods import LIKELIHOODS
from inclusive_vi.models.regression.formula.predictor import Coefficients, Predictor
from inclusive_vi.models.regression.formula.priors import ChosenPriors, Prior

_SUPPORTS = {"positive": constraints.positive, "probability": constraints.unit_interval}
_CUTPOINTS = Prior("normal", (0.0, 5.0), remark="at the columns' means")
_PILOT_STEPS, _LONGEST_STEP = (6, 3, 3), 1.5


class _Draw(NamedTuple):
    """The likelihood's own parameters, and the coefficients of each predictor."""

    parameters: Values
    coefficients: list[Coefficients]


class Formula(Model):
    """A regression on a table's columns, with weak priors scaled to them and results in their own units.

    >>> model = Formula("claims ~ age + area + offset(log(years)) + (1 | broker)", likelihood="poisson")
    >>> ivi.fit(model, "claims.csv").summary()

    Args:
        formula: The outcome, `~`, and the terms, as in R's lme4.
        likelihood: normal, student_t, bernoulli, binomial, poisson, negative_binomial, zero_inflated_poisson,
            zero_inflated_negative_binomial, gamma, categorical or ordinal. By default chosen from the outcome.
        priors: Priors as text, in the table's own units, by the name of a term or of a row of the summary, as in
            `{"age": "normal(0, 0.1)", "1|broker": "half_normal(0.5)"}`.
        classes: The outcome's classes in order: from lowest to highest, or with the baseline first.
    """

    unit: Tensor

    def __init__(
        self,
        formula: str | None = None,
        likelihood: str | None = None,
        *,
        priors: dict[str, Any] | None = None,
        classes: list[Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(formula, str):
            raise InclusiveVIError(
                "Formula needs a formula, as text such as 'y ~ dose + (1 | clinic)'. On the command line, set "
                "--model.model.formula."
            )
        if likelihood is not None:
            require_choice("likelihood", likelihood, LIKELIHOODS)
        if not isinstance(priors, dict | None):
            raise InclusiveVIError(
                f"priors maps names to text, as in {{'age': 'normal(0, 1)'}}, not {priors!r}."
            )
        if classes is not None and (
            isinstance(classes, str) or len(set(map(str, classes))) < max(len(classes), 2)
        ):
            raise InclusiveVIError(f"classes lists two or more different classes, not {classes!r}.")
        self.formula, self.likelihood, self.priors, self.classes = formula, likelihood, priors or {}, classes
        ChosenPriors(self.priors)

    def setup(self, schema: Schema) -> None:
        if "likelihood" not in schema.labels:
            raise InclusiveVIError(
                "A formula needs a table: a file, a DataFrame, a dict of columns or an ivi.Table. On the command "
                "line, set --data.path."
            )
        self._family = family = LIKELIHOODS[schema.labels["likelihood"][0]]
        classes, chosen = schema.labels.get("y", []), ChosenPriors(self.priors)
        self._chosen = {name: chosen.take(item.support, name) for name, item in family.parameters.items()}
        self._cuts = []
        if family.outcome == "ordered classes":
            self._cuts = [f"{lower}|{upper}" for lower, upper in pairwise(classes)]
            self._chosen["cutpoints"] = chosen.take("real", "cutpoints")
        prefixes = [f"{name}~" for name in classes[1:]] if family.outcome == "classes" else [""]
        self._predictors = [Predictor(schema, prefix, chosen, not self._cuts) for prefix in prefixes]
        self.parts = nn.ModuleList(self._predictors)
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))
        chosen.refuse_unused()

    def latents(self, schema: Schema) -> dict[str, Latent]:
        """Coordinates for the sampler. A posterior shows what they stand for."""
        return self._scale_latents() | self._white_latents()

    def _scale_latents(self) -> dict[str, Latent]:
        latents = {
            name: Latent(support=_SUPPORTS[item.support]) for name, item in self._family.parameters.items()
        }
        if len(self._cuts) > 1:
            latents["gaps"] = Latent((len(self._cuts) - 1,), constraints.positive)
        return latents | {
            name: item for each in self._predictors for name, item in each.scale_latents().items()
        }

    def _white_latents(self) -> dict[str, Latent]:
        return {name: item for each in self._predictors for name, item in each.white_latents().items()}

    def initialise(self, rows: Rows) -> None:
        data = rows.take()
        centre, unit = self._family.typical(data)
        self.unit.copy_(unit)
        for predictor in self._predictors:
            predictor.initialise(data, centre, unit)
        if self._predictors[0].groupings:
            self._find_quadratics(data, centre + data.get("offset", torch.zeros_like(data["y"])))

    def _find_quadratics(self, data: Batch, start: Tensor) -> None:
        """Newton's steps for the coefficients, in turn with a climb of the Laplace approximation for the rest."""
        space, eta = Space(self._scale_latents()), start[:, None].expand(-1, len(self._predictors))
        middle = {name: eta.new_zeros(latent.shape) for name, latent in self._white_latents().items()}
        point, family = eta.new_zeros(space.size), self._family

        def log_density(point: Tensor) -> Tensor:
            z, log_jacobian = space.constrain_with_jacobian(point)
            z = self._derived(z | middle)
            return self.log_prior(z) + self.log_likelihood(z, data).sum() + log_jacobian

        def log_likelihood(parameters: Values, eta: Tensor) -> Tensor:
            return family.log_prob(eta if family.outcome == "classes" else eta[:, 0], parameters, data)

        exact = family.quadratic and len(self._predictors[0].blocks) == 1
        for stage, steps in enumerate((1, 1) if exact else _PILOT_STEPS):
            point = pilot.improve(log_density, space, point) if stage else point
            z = space.constrain(point) | middle
            parameters = self._likelihood_parameters(z)
            sharpness = family.sharpness(parameters)
            for _ in range(steps):
                weights, pulls = pilot.quadratic_at(partial(log_likelihood, parameters), eta, sharpness)
                for predictor, weight, pull in zip(self._predictors, weights.mT, pulls.mT, strict=True):
                    predictor.set_quadratic(z, sharpness, data, weight, pull)
                step = self._eta(self._derived(z), data).view_as(eta) - eta
                eta = eta + step.nan_to_num().clamp(-_LONGEST_STEP * self.unit, _LONGEST_STEP * self.unit)
        for predictor, weight in zip(self._predictors, weights.mT, strict=True):
            for grouping in predictor.groupings:
                grouping.set_resolution(data, weight)

    def _likelihood_parameters(self, z: Values) -> Values:
        values = {
            name: z[name] * self.unit if item.in_units else z[name]
            for name, item in self._family.parameters.items()
        }
        if self._cuts:
            places = nn.functional.pad(z["gaps"].cumsum(0), (1, 0)) if "gaps" in z else self.unit.new_zeros(1)
            values["thresholds"] = places - places.mean()
        return values

    def _derived(self, z: Values) -> Values:
        return z | {"draw": cast(Tensor, self._draw(z))}

    def _draw(self, z: Values) -> _Draw:
        if "draw" in z:
            return cast(_Draw, z["draw"])
        parameters = self._likelihood_parameters(z)
        sharpness = self._family.sharpness(parameters)
        return _Draw(parameters, [predictor(z, sharpness) for predictor in self._predictors])

    def _eta(self, z: Values, data: Batch) -> Tensor:
        etas = [
            each.eta(values, z, data) for each, values in zip(self._predictors, z["draw"][1], strict=True)
        ]  # type: ignore[arg-type]
        return torch.stack(etas, 1) if self._family.outcome == "classes" else etas[0]

    def _cutpoints(self, draw: _Draw, centred: bool) -> Tensor:
        beta = draw.coefficients[0].beta
        return (
            draw.parameters["thresholds"] - (self._predictors[0].common.centred(beta) if centred else beta)[0]
        )

    def log_prior(self, z: Values) -> Tensor:
        draw = self._draw(z)
        terms = [each.log_prior for each in draw.coefficients]
        for name, item in self._family.parameters.items():
            if (prior := self._chosen[name]) is None:
                terms.append(item.default.log_prob(z[name]))
            else:
                terms.append(prior.log_prob(draw.parameters[name]) + item.in_units * self.unit.log())
        if self._cuts:  # sorted draws from one distribution
            prior = self._chosen["cutpoints"]
            density = (prior or _CUTPOINTS).log_prob(self._cutpoints(draw, centred=prior is None))
            terms.append(density.sum() + math.lgamma(len(self._cuts) + 1))
        return sum(terms[1:], terms[0])

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        z = self._derived(z)
        return self._family.log_prob(self._eta(z, data), self._draw(z).parameters, data)

    def predictive(self, z: Values, data: Batch) -> Distribution:
        z = self._derived(z)
        return self._family.distribution(self._eta(z, data), self._draw(z).parameters, data)

    def _shown(self) -> dict[str, Latent]:
        groupings = [grouping for each in self._predictors for grouping in each.groupings]
        vectors = {
            "beta": [name for each in self._predictors for name in each.common.names[each.common.first :]],
            "cutpoints": self._cuts,
            **dict.fromkeys(self._family.parameters),
            "sd": [name for grouping in groupings for name in grouping.names],
            "cor": [name for grouping in groupings for name in grouping.pair_names],
            **{name: grouping.levels for grouping in groupings for name in grouping.names},
        }
        return {
            name: Latent((len(labels),), labels=labels) if labels else Latent()
            for name, labels in vectors.items()
            if labels != []
        }

    def _show(self, z: Values) -> Values:
        draw, values, sds, correlations = self._draw(z), dict[str, Tensor](), [], []
        for predictor, coefficients in zip(self._predictors, draw.coefficients, strict=True):
            for grouping in predictor.groupings:
                values |= dict(zip(grouping.names, coefficients.effects[grouping.group], strict=True))
                sd, pairs = grouping.spreads(coefficients.factors[grouping.group])
                sds.append(sd)
                correlations += pairs
        values["beta"] = torch.cat([each.beta[bool(self._cuts) :] for each in draw.coefficients])
        values |= {"cutpoints": self._cutpoints(draw, centred=False)} if self._cuts else {}
        values |= {"sd": torch.cat(sds)} if sds else {}
        return values | draw.parameters | ({"cor": torch.stack(correlations)} if correlations else {})

    def _priors(self) -> dict[str, Prior]:
        priors = {name: prior for each in self._predictors for name, prior in each.common.priors().items()}
        priors |= {f"cutpoints[{name}]": self._chosen["cutpoints"] or _CUTPOINTS for name in self._cuts}
        for name, item in self._family.parameters.items():
            default = Prior("exponential", (1 / float(self.unit),)) if item.in_units else item.default
            priors[name] = self._chosen[name] or default
        groupings = [grouping for each in self._predictors for grouping in each.groupings]
        return priors | {name: prior for grouping in groupings for name, prior in grouping.priors().items()}

    def _top_priors(self, z: Values) -> dict[str, tuple[Tensor, Distribution]]:
        draw = self._draw(z)
        pairs = zip(self._predictors, draw.coefficients, strict=True)
        values = [each.common.prior_values(drawn.beta)[each.common.first :] for each, drawn in pairs]
        values += [self._cutpoints(draw, centred=self._chosen["cutpoints"] is None)] if self._cuts else []
        values += [draw.parameters[name][None] for name in self._family.parameters]
        values += [grouping.sds(z)[0] for each in self._predictors for grouping in each.groupings]
        named = zip(self._priors().items(), torch.cat(values), strict=True)
        return {name: (value, cast(Distribution, prior)) for (name, prior), value in named}

    def _statement(self, schema: Schema) -> Statement:
        priors = {name: str(prior) for name, prior in self._priors().items()}
        for predictor in self._predictors:
            for grouping in predictor.groupings:
                priors |= grouping.statements()
        likelihood = self._family.statement.format(y=schema.labels["outcome"][0])
        return Statement(f"{likelihood}; eta is linear in {self.formula.partition('~')[2].strip()}", priors)
