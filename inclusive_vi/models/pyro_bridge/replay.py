"""One run of a Pyro model with its latents supplied."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.batching import validation
from inclusive_vi.models.pyro_bridge.sites import Site, is_point_mass


class Replay(Messenger):
    """The outermost handler, so it sees each site after the model's own plates, masks and conditioning.

    Attributes:
        latent: The sites whose value `supply` gave.
        fixed: The others: observations, factors and deterministic sites.
    """

    def __init__(self, supply: Callable[[dict[str, Any]], Tensor]) -> None:
        super().__init__()
        self.supply = supply
        self.latent: dict[str, Site] = {}
        self.fixed: dict[str, Site] = {}

    def run(self, program: Callable[[], Any], validate: bool = False) -> "Replay":
        # Pyro's switch also sets torch's, and would leave it at Pyro's value rather than as it was.
        with validation(False), pyro.validation_enabled(validate), self:
            program()
        return self

    def _pyro_param(self, message: dict[str, Any]) -> None:
        raise InclusiveVIError(
            f"The Pyro model has the parameter '{message['name']}', and from_pyro does not learn parameters. "
            "Give it a prior with pyro.sample (PyroSample in a module), or make it a constant."
        )

    def _pyro_sample(self, message: Any) -> None:
        name, distribution = message["name"], message["fn"]
        if site_is_subsample(message):
            _refuse_subsampling(message)
            return
        if not hasattr(distribution, "log_prob") or not hasattr(distribution, "event_shape"):
            raise InclusiveVIError(f"The Pyro site '{name}' has no density. Draw it from a distribution.")
        if name in self.latent or name in self.fixed:
            raise InclusiveVIError(f"The Pyro model has two sites named '{name}'. Give each its own name.")
        sites = self.fixed
        if message["value"] is None and is_point_mass(distribution):
            message["value"] = distribution.rsample()
        elif message["value"] is None:
            message["value"], sites = self.supply(message), self.latent
        sites[name] = Site.of(message)

    def log_joint(self, padding: frozenset[str] = frozenset()) -> Tensor:
        """The masked entries of the latents in `padding` keep their prior, which integrates to one."""
        with validation(False):
            terms = [
                site.log_prob(observed=False, masked=site.name not in padding)
                for site in self.latent.values()
            ]
            terms += [site.log_prob(observed=True) for site in self.fixed.values() if site.mask is not False]
        return sum((term.sum() for term in terms[1:]), terms[0].sum())

    @property
    def observations(self) -> dict[str, Site]:
        return {
            name: site
            for name, site in self.fixed.items()
            if not (site.deterministic or site.factor or site.mask is False)
        }


def _refuse_subsampling(message: dict[str, Any]) -> None:
    plate, chosen = message["fn"], message["value"]
    taken = len(chosen) if chosen is not None else plate.subsample_size or plate.size
    if taken < plate.size:
        raise InclusiveVIError(
            f"The plate '{message['name']}' subsamples {taken:,} of {plate.size:,} entries, but from_pyro "
            "needs the whole density. Remove subsample_size and subsample; for minibatches, write an "
            "ivi.Model."
        )
    if chosen is None:
        message["value"] = torch.arange(plate.size, device=plate.device)
