"""Generalised linear and mixed models, written as a formula."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, pairwise
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from inclusive_vi.errors import InclusiveVIError, require_choice
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.model import Model, Statement
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.regression.formula import pilot
from inclusive_vi.models.regression.formula.common_effects import AT_MEANS, AT_ZERO
from inclusive_vi.models.regression.formula.likelihoods import LIKELIHOODS
from inclusive_vi.models.regression.formula.predictor import Coefficients, Predictor
from inclusive_vi.models.regression.formula.priors import ChosenPriors, Prior
from inclusive_vi.models.regression.formula.response import Response

_SUPPORTS = {"positive": constraints.positive, "probability": constraints.unit_interval}
_CUTPOINTS = Prior("normal", (0.0, 5.0))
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
        likelihood: normal, student_t, bernoulli, binomial, beta_binomial, beta, poisson, negative_binomial, gamma,
            lognormal, weibull, categorical or ordinal; zero_inflated_poisson or zero_inflated_negative_binomial;
            hurdle_poisson, hurdle_negative_binomial, hurdle_gamma or hurdle_lognormal. By default chosen from the
            outcome.
        priors: Priors as text, in the table's own units, by the name of a term or of a row of the summary, as in
            `{"age": "normal(0, 0.1)", "1|broker": "half_normal(0.5)"}`.
        classes: The outcome's classes in order: from lowest to highest, or with the baseline first.
        link: logit, probit, cloglog, cauchit, log, identity, sqrt or inverse. By default the likelihood's usual one.
        parameters: The terms of the likelihood's own parameters, as in `{"sigma": "s(x) + (1 | site)"}`. They add up
            to its log, or for `zero_share` to its log odds.
    """

    unit: Tensor

    def __init__(
        self,
        formula: str | None = None,
        likelihood: str | None = None,
        *,
        priors: dict[str, Any] | None = None,
        classes: list[Any] | None = None,
        link: str | None = None,
        parameters: dict[str, Any] | None = None,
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
        # Not `self.parameters`, which is torch's.
        self.link, self.parameter_terms = link, _checked_terms(parameters)
        ChosenPriors(self.priors)

    def setup(self, schema: Schema) -> None:
        if "likelihood" not in schema.labels:
            raise InclusiveVIError(
                "A formula needs a table: a file, a DataFrame, a dict of columns or an ivi.Table. On the command "
                "line, set --data.path."
            )
        self._response = response = Response(schema, self.link)
        self._likelihood = family = response.family
        for name in self.parameter_terms.keys() - response.parameters.keys():
            raise InclusiveVIError(
                f"parameters has terms for '{name}', which this {schema.labels['likelihood'][0]} likelihood does not "
                f"have. Its own parameters are: {', '.join(response.parameters) or 'none'}."
            )
        self._varying = {
            key: item for key, item in response.parameters.items() if key in self.parameter_terms
        }
        self._constant = {key: item for key, item in response.parameters.items() if key not in self._varying}
        classes, chosen = schema.labels.get("y", []), ChosenPriors(self.priors)
        self._chosen = {name: chosen.take(item.support, name) for name, item in self._constant.items()}
        self._cuts = []
        if family.outcome == "ordered classes":
            self._cuts = [f"{lower}|{upper}" for lower, upper in pairwise(classes)]
            self._chosen["cutpoints"] = chosen.take("real", "cutpoints")
        prefixes = [f"{name}~" for name in classes[1:]] if family.outcome == "classes" else [""]
        self._predictors = [Predictor(schema, prefix, chosen, not self._cuts) for prefix in prefixes]
        self._own = len(prefixes)  # those of the outcome come first
        self._predictors += [Predictor(schema, f"{key}~", chosen, of_parameter=True) for key in self._varying]
        self.parts = nn.ModuleList(self._predictors)
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))
        chosen.refuse_unused()

    def latents(self, schema: Schema) -> dict[str, Latent]:
        """Coordinates for the sampler. A posterior shows what they stand for."""
        return self._scale_latents() | self._white_latents()

    def _scale_latents(self) -> dict[str, Latent]:
        latents = {name: Latent(support=_SUPPORTS[item.support]) for name, item in self._constant.items()}
        if len(self._cuts) > 1:
            latents["gaps"] = Latent((len(self._cuts) - 1,), constraints.positive)
        return latents | {
            name: item for each in self._predictors for name, item in each.scale_latents().items()
        }

    def _white_latents(self) -> dict[str, Latent]:
        return {name: item for each in self._predictors for name, item in each.white_latents().items()}

    def initialise(self, rows: Rows) -> None:
        data = rows.take()
        centre, unit, noise_unit = self._response.typical(data)
        self.unit.copy_(noise_unit)
        starts = [(centre, unit)] * self._own
        for item in self._varying.values():
            starts.append((item.centre + item.in_units * self.unit.log(), torch.ones_like(unit)))
        for predictor, start in zip(self._predictors, starts, strict=True):
            predictor.initialise(data, *start)
        if self._predictors[0].blocks:
            self._find_quadratics(data, *(torch.stack(each) for each in zip(*starts, strict=True)))

    def _find_quadratics(self, data: Batch, centres: Tensor, units: Tensor) -> None:
        """Newton's steps for the coefficients, in turn with a climb of the Laplace approximation for the rest."""
        offsets = [data.get(f"{each.source}offset", torch.zeros_like(data["y"])) for each in self._predictors]
        space, eta = Space(self._scale_latents()), centres + torch.stack(offsets, 1)
        middle = {name: eta.new_zeros(latent.shape) for name, latent in self._white_latents().items()}
        point = eta.new_zeros(space.size)

        def log_density(point: Tensor) -> Tensor:
            z, log_jacobian = space.constrain_with_jacobian(point)
            z = self._derived(z | middle)
            return self.log_prior(z) + self.log_likelihood(z, data).sum() + log_jacobian

        def log_likelihood(parameters: Values, eta: Tensor) -> Tensor:
            return self._response.log_prob(*self._arguments(eta.unbind(1), parameters), data)

        exact = self._response.quadratic and not self._varying and len(self._predictors[0].blocks) == 1
        for stage, steps in enumerate((1, 1) if exact else _PILOT_STEPS):
            point = pilot.improve(log_density, space, point) if stage else point
            z = space.constrain(point) | middle
            parameters = self._likelihood_parameters(z)
            sharpnesses, widths = self._sharpnesses(parameters), units.clone()
            widths[: self._own] /= self.unit * sharpnesses[0]
            for _ in range(steps):
                weights, pulls = pilot.quadratic_at(partial(log_likelihood, parameters), eta, widths)
                for place, predictor in enumerate(self._predictors):
                    predictor.set_quadratic(z, sharpnesses[place], data, weights[:, place], pulls[:, place])
                step = torch.stack(self._etas(self._derived(z), data), 1) - eta
                eta = eta + step.nan_to_num().clamp(-_LONGEST_STEP * units, _LONGEST_STEP * units)
        for predictor, weight in zip(self._predictors, weights.mT, strict=True):
            predictor.set_resolution(data, weight)

    def _likelihood_parameters(self, z: Values) -> Values:
        values = {
            name: z[name] * self.unit if item.in_units else z[name] for name, item in self._constant.items()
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
        pairs = zip(self._predictors, self._sharpnesses(parameters), strict=True)
        return _Draw(parameters, [predictor(z, sharpness) for predictor, sharpness in pairs])

    def _sharpnesses(self, parameters: Values) -> list[Tensor | float]:
        """For each predictor. A parameter that differs between rows is taken at its unit."""
        lacking = [pair for pair in self._likelihood.parameters.items() if pair[0] not in parameters]
        units = {name: self.unit ** float(item.in_units) for name, item in lacking}
        return [self._likelihood.sharpness(units | parameters)] * self._own + [1.0] * len(self._varying)

    def _etas(self, z: Values, data: Batch) -> list[Tensor]:
        pairs = zip(self._predictors, self._draw(z).coefficients, strict=True)
        return [predictor.eta(coefficients, z, data) for predictor, coefficients in pairs]

    def _arguments(self, etas: Sequence[Tensor], parameters: Values) -> tuple[Tensor, Values]:
        """Of the likelihood: the outcome's eta, and all its own parameters."""
        varying = {
            name: eta.exp() if item.support == "positive" else eta.sigmoid()
            for (name, item), eta in zip(self._varying.items(), etas[self._own :], strict=True)
        }
        own = torch.stack(list(etas), 1) if self._likelihood.outcome == "classes" else etas[0]
        return own, parameters | varying

    def _cutpoints(self, draw: _Draw, centred: bool) -> Tensor:
        beta = draw.coefficients[0].beta
        return (
            draw.parameters["thresholds"] - (self._predictors[0].common.centred(beta) if centred else beta)[0]
        )

    def log_prior(self, z: Values) -> Tensor:
        draw = self._draw(z)
        terms = [each.log_prior for each in draw.coefficients]
        for name, item in self._constant.items():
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
        return self._response.log_prob(*self._at_rows(self._derived(z), data), data)

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return self._response.distribution(*self._at_rows(self._derived(z), data), data)

    def _at_rows(self, z: Values, data: Batch) -> tuple[Tensor, Values]:
        return self._arguments(self._etas(z, data), self._draw(z).parameters)

    def _shown(self) -> dict[str, Latent]:
        groupings = [grouping for each in self._predictors for grouping in each.groupings]
        vectors = {
            "beta": [name for each in self._predictors for name in each.common.names[each.common.first :]],
            "cutpoints": self._cuts,
            **dict.fromkeys(self._constant),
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
        # The checks ask in double precision, whatever the fit's.
        draw = self._draw({name: value.to(self.unit.dtype) for name, value in z.items()})
        values, sds, correlations = dict[str, Tensor](), [], []
        for predictor, coefficients in zip(self._predictors, draw.coefficients, strict=True):
            for grouping in predictor.groupings:
                values |= dict(zip(grouping.names, coefficients.effects[grouping.group], strict=True))
                sd, pairs = grouping.spreads(coefficients.factors[grouping.group])
                sds.append(sd)
                correlations += pairs
        values["beta"] = torch.cat([each.beta[bool(self._cuts) :] for each in draw.coefficients])
        values |= {"cutpoints": self._cutpoints(draw, centred=False)} if self._cuts else {}
        values |= {"sd": torch.cat(sds)} if sds else {}
        values |= draw.parameters | ({"cor": torch.stack(correlations)} if correlations else {})
        return {name: value.to(z[self._predictors[0].key].dtype) for name, value in values.items()}

    def _draw_prior(self, count: int) -> Values:
        z, intercept = dict[str, Tensor](), None
        for name, item in self._constant.items():
            z[name] = self._priors()[name].sample((count,)).to(self.unit) / self.unit ** float(item.in_units)
        if self._cuts:
            common, prior = self._predictors[0].common, self._chosen["cutpoints"]
            cuts = (prior or _CUTPOINTS).sample((count, len(self._cuts))).to(self.unit).sort().values
            common.at_zero, intercept = prior is not None, -cuts.mean(1)
            z |= {"gaps": cuts.diff()} if len(self._cuts) > 1 else {}
        for predictor in self._predictors:
            z |= predictor.draw_latents(count, intercept)
        return z

    def _priors(self) -> dict[str, Prior]:
        priors = {name: prior for each in self._predictors for name, prior in each.common.priors().items()}
        for name in self._cuts:
            prior = self._chosen["cutpoints"]
            priors[f"cutpoints[{name}]"] = replace(prior or _CUTPOINTS, remark=AT_ZERO if prior else AT_MEANS)
        for name, item in self._constant.items():
            default = item.default.scaled(float(self.unit)) if item.in_units else item.default
            priors[name] = self._chosen[name] or default
        groupings = [grouping for each in self._predictors for grouping in each.groupings]
        return priors | {name: prior for grouping in groupings for name, prior in grouping.priors().items()}

    def _top_priors(self, z: Values) -> dict[str, tuple[Tensor, Distribution]]:
        draw = self._draw(z)
        pairs = zip(self._predictors, draw.coefficients, strict=True)
        values = [each.common.prior_values(drawn.beta)[each.common.first :] for each, drawn in pairs]
        values += [self._cutpoints(draw, centred=self._chosen["cutpoints"] is None)] if self._cuts else []
        values += [draw.parameters[name][None] for name in self._constant]
        values += [grouping.sds(z)[0] for each in self._predictors for grouping in each.groupings]
        named = zip(self._priors().items(), torch.cat(values), strict=True)
        return {name: (value, cast(Distribution, prior)) for (name, prior), value in named}

    def _statement(self, schema: Schema) -> Statement:
        priors = {name: str(prior) for name, prior in self._priors().items()}
        for predictor in self._predictors:
            for grouping in predictor.groupings:
                priors |= grouping.statements()
        parts = [*self._response.statement(), f"eta is linear in {self.formula.partition('~')[2].strip()}"]
        for name, item in self._varying.items():
            link = "log" if item.support == "positive" else "logit"
            parts.append(f"{link}({name}) is linear in {self.parameter_terms[name]}")
        return Statement("; ".join(parts), priors)

    def _ratios(self, schema: Schema) -> tuple[str, list[str]]:
        """What the exponential of a slope is, if the link makes it anything, and those slopes' rows in the summary."""
        left_out = ("intercept", *schema.labels.get("smoothed", ()))
        plain, own = [term not in left_out for term in schema.labels["terms"]], self._predictors[: self._own]
        names = [name for each in own for name in compress(each.common.names, plain)]
        return self._likelihood.ratios.get(self._likelihood.link, ""), [f"beta[{name}]" for name in names]


def _checked_terms(parameters: Any) -> dict[str, str]:
    """Each may be written with its name and ~ in front, and 1 may be a number."""
    given = {} if parameters is None else parameters
    if not (isinstance(given, dict) and all(isinstance(terms, str | int) for terms in given.values())):
        raise InclusiveVIError(
            f"parameters maps names to terms, as in {{'sigma': 'x + (1 | g)'}}, not {parameters!r}."
        )
    return {str(name): str(terms).rpartition("~")[2].strip() for name, terms in given.items()}
