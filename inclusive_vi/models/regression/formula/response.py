"""The outcome's side of a formula: a likelihood with its link, and the rows' errors, censoring and weights."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.models.regression.formula.likelihoods import LIKELIHOODS
from inclusive_vi.models.regression.formula.weights import row_mean

#: The codes in "censored". The true outcome is below "y", is "y", is above it, or is between it and "upper".
CENSORING = {"left": -1, "none": 0, "right": 1, "interval": 2}


class Response:
    """
    Attributes:
        parameters: The likelihood's own, without a sigma whose place known errors take.
        quadratic: Whether the log likelihood is quadratic in eta, and `sharpness` is all that scales it.
    """

    def __init__(self, schema: Schema, link: str | None) -> None:
        self.labels = labels = schema.labels
        name = labels["likelihood"][0]
        self.family = family = LIKELIHOODS[name](link)
        if family.link not in family.links:
            raise InclusiveVIError(
                f"The {name} likelihood has no link '{link}'. Use {', '.join(family.links)}."
            )
        usual_link = family.link == next(iter(family.links))
        self.parameters = dict(family.parameters)
        if "se" in labels and "sigma" not in labels["se"][1:]:
            del self.parameters["sigma"]
        self.quadratic = family.quadratic and usual_link and not {"se", "cens"} & labels.keys()

    def typical(self, data: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """As in `Likelihood`, but for the link in use; and the unit of sigma."""
        of_mean = self.family.links[self.family.link].of_mean
        if of_mean is None:
            centre, unit = self.family.typical(data)
            return centre, unit, unit
        others = {name: row_mean(data[name], data) for name in ("trials", "offset") if name in data}
        centre, link = of_mean(row_mean(data["y"], data) / others.get("trials", 1)), self.family.link
        if not centre.isfinite():
            raise InclusiveVIError(f"The outcome's mean is impossible under the {link} link. Use another.")
        noise_unit = self.family.typical({name: item for name, item in data.items() if name != "offset"})[1]
        unit = torch.ones_like(centre) if link == "log" else centre.abs()
        return centre - others.get("offset", 0), unit, noise_unit

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        eta, z = self.family.usual_eta(eta), self._with_errors(z, data)
        terms = self.family.log_prob(eta, z, data)
        if "censored" in data:
            terms = self._censored(terms, eta, z, data)
        return terms * data["weights"] if "weights" in data else terms

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        """Of one outcome, before any censoring."""
        eta = self.family.usual_eta(eta, clamp=True)
        return self.family.distribution(eta, self._with_errors(z, data), data)

    def _with_errors(self, z: Values, data: Batch) -> Values:
        if (error := data.get("error")) is None:
            return z
        return z | {"sigma": (z["sigma"].square() + error.square()).sqrt() if "sigma" in z else error}

    def _censored(self, terms: Tensor, eta: Tensor, z: Values, data: Batch) -> Tensor:
        assert self.family.log_tails is not None
        code, (below, above) = data["censored"], self.family.log_tails(data["y"], eta, z)
        terms = torch.where(code == CENSORING["none"], terms, torch.where(code < 0, below, above))
        if "upper" not in data:
            return terms
        # A difference of the two smaller tails, which keeps its digits. Other rows get one that is finite.
        below_upper, above_upper = self.family.log_tails(data["upper"], eta, z)
        inside, low = code == CENSORING["interval"], below_upper < above
        larger, smaller = torch.where(low, below_upper, above), torch.where(low, below, above_upper)
        between = larger + (-torch.where(inside, smaller - larger, -1.0).expm1()).log()
        return torch.where(inside, between, terms)

    def statement(self) -> list[str]:
        """The likelihood in words, and what the rows' other columns do to it."""
        template, link, labels = self.family.statement, self.family.link, self.labels
        if link == "identity":
            template = template.replace("{link}(mean)", "mean")
        if error := labels.get("se", [""])[0]:
            scale = "sqrt(sigma^2 + {se}^2)" if "sigma" in self.parameters else "{se}"
            template = template.replace("sigma", scale)
        mean = {"log": "exp(eta)", "inverse": "1 / eta"}.get(link, "eta")
        parts = [template.format(y=labels["outcome"][0], link=link, mean=mean, se=error)]
        if "cens" in labels:
            code, *upper = labels["cens"]
            text = f"the true value is above the recorded one where {code} is 1, below it where it is -1"
            parts.append(text + "".join(f", and between it and {name} where it is 2" for name in upper))
        return parts + [f"each row counts {name} times" for name in labels.get("copies", [])]
