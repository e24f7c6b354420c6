"""One run of a Pyro model with its latents supplied."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.batching import validation
from inclusive_vi.models.pyro_bridge.sites import Site, is_point_mass

Supply = Callable[[dict[str, Any]], Tensor]
_handler_stack = threading.RLock()  # Pyro has one for all threads


class Replay(Messenger):
    """The outermost handler, so it sees each site after the model's own plates, masks and conditioning.

    Attributes:
        latent: The sites whose value `supply` gave.
        fixed: The others: observations, factors and deterministic sites.
    """

    def __init__(self, supply: Supply, parameter: Supply) -> None:
        super().__init__()
        self.supply, self.parameter = supply, parameter
        self.latent: dict[str, Site] = {}
        self.fixed: dict[str, Site] = {}

    def run(self, program: Callable[[], Any], validate: bool = False) -> "Replay":
        with _handler_stack, validation(validate):
            before = poutine.is_validation_enabled()
            poutine.enable_validation(validate)  # its check of a scale cannot be batched
            try:
                with self:
                    program()
            finally:
                poutine.enable_validation(before)
        return self

    def _pyro_param(self, message: Any) -> None:
        if message["value"] is None:
            message["value"] = self.parameter(message)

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
