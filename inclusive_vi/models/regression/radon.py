"""Partial pooling of an intercept and a slope across groups."""

import math

from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import normal_log_prob, require_finite
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.models.regression.generalised_linear import refuse_many_classes

_SCALE_RATE = 0.02
_SCALES = ("sigma_a1", "sigma_a2", "sigma_y")


class Radon(Model):
    """y ~ N(a1[group] + a2[group] x, sigma_y^2), for one feature x: the radon model of Kim et al. (2021), D.3.

    a_k ~ N(mu_ak, sigma_ak^2), mu_ak ~ N(0, 1), and each sigma is exponential with rate 0.02. The latents are
    the standardised effects, a_k = mu_ak + sigma_ak offset_ak: the same posterior and evidence, without the
    funnel that the centred form has where a sigma nears zero.

    Args:
        group: The name of the grouping column, which `data.groups` must list.
    """

    def __init__(self, *, group: str = "county") -> None:
        super().__init__()
        self.group = group

    def latents(self, schema: Schema) -> dict[str, Latent]:
        if schema.shape("x") != (1,) or self.group not in schema.labels:
            raise InclusiveVIError(
                f"Radon needs a table with one feature and the grouping column '{self.group}'. "
                f"Set data.features to one column, and data.groups to [{self.group}]."
            )
        refuse_many_classes(schema)
        levels = schema.labels[self.group]
        offsets = Latent((len(levels),), labels=levels)
        scales = {name: Latent(support=constraints.positive) for name in _SCALES}
        return scales | {"mu_a1": Latent(), "mu_a2": Latent(), "offset_a1": offsets, "offset_a2": offsets}

    def log_prior(self, z: Values) -> Tensor:
        normal = sum(normal_log_prob(z[name]).sum() for name in ("mu_a1", "mu_a2", "offset_a1", "offset_a2"))
        return (
            normal + 3 * math.log(_SCALE_RATE) - _SCALE_RATE * (z["sigma_a1"] + z["sigma_a2"] + z["sigma_y"])
        )

    def predictive(self, z: Values, data: Batch) -> Distribution:
        intercept, slope = (z[f"mu_{a}"] + z[f"sigma_{a}"] * z[f"offset_{a}"] for a in ("a1", "a2"))
        group = data[self.group]
        return Normal(intercept.gather(0, group) + slope.gather(0, group) * data["x"][:, 0], z["sigma_y"])

    def check(self, data: Batch) -> None:
        require_finite(data, "x", "y")
