"""The evidence lower bound: ordinary variational inference, as the baseline."""

import math

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Shapes, State, proposal_statistics
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import (
    Objective,
    Step,
    batch_log_density,
    batch_log_prior,
    default_draws,
    patience_for,
)


class ELBO(Objective):
    """Minimises KL(q || p) by reparameterised gradients of E_q[log p - log q].

    Args:
        draws: Draws in an update. By default 32, or one for each row where latents are per-row.
        stick_the_landing: Leave out the score term, which is noise alone (Roeder et al., 2017).
        batch_size: Rows in an update. By default all, or 128 where latents are per-row.
        kl_weight: The weight on KL(q || prior), as in a beta-VAE.
        kl_warm_up: Over how many updates that weight rises from zero.
    """

    watched = "elbo"
    covering = False
    learns_parameters = True

    def __init__(
        self,
        *,
        draws: int | None = None,
        stick_the_landing: bool = True,
        batch_size: int | None = None,
        kl_weight: float = 1.0,
        kl_warm_up: int = 0,
    ) -> None:
        super().__init__()
        require_at_least(1, draws=draws)
        require_at_least(0, kl_warm_up=kl_warm_up)
        if not 0 <= kl_weight < math.inf:
            raise InclusiveVIError(f"kl_weight must be a number from 0 up, not {kl_weight!r}.")
        self.kl_weight, self.warm_up = kl_weight, kl_warm_up
        self.chosen_draws, self.stick_the_landing, self.batch_size = draws, stick_the_landing, batch_size

    def setup(self, target: Target, family: Family) -> None:
        self.refuse_structures(target, family)
        self.require_gradients(target, family)
        self.settle_batch_size(target, exact=True)
        self.draws = self.chosen_draws or default_draws(target, shared=32, per_row=1)
        if self._weighs_kl and not target.has_likelihood:
            raise InclusiveVIError(
                "A weight on the KL needs the prior apart from the likelihood. Write the density as an ivi.Model."
            )

    def kl_weight_at(self, update: Tensor) -> Tensor:
        """The weight on the KL in this update. Override it for another schedule, such as a cyclical one."""
        return self.kl_weight * ((update + 1) / max(self.warm_up, 1)).clamp_max(1.0)

    @property
    def _weighs_kl(self) -> bool:
        return self.kl_weight != 1 or self.warm_up > 0 or type(self).kl_weight_at is not ELBO.kl_weight_at

    @property
    def scheduled(self) -> bool:
        return self._weighs_kl or super().scheduled

    def departures(self, updates: int) -> list[str]:
        weight = float(self.kl_weight_at(torch.tensor(max(updates - 1.0, 0.0))))
        return [f"a weight of {weight:.3g} on the KL"] * (weight != 1) + super().departures(updates)

    def patience(self, target: Target, family: Family) -> int:
        return patience_for(self.draws, target, family)

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        return {"draws": (self.draws, *target.row_axis(rows), family.noise_size)}

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        q = family(batch)
        points, log_q = q.draw(noise["draws"])
        if self.stick_the_landing:
            log_q = q.path_log_prob(points)
        log_weights = batch_log_density(target, points, batch) - log_q
        elbo = log_weights.mean()
        loss, statistics = -elbo, {"elbo": elbo.detach(), **proposal_statistics(log_weights)}
        if self._weighs_kl:
            weight = statistics["kl_weight"] = torch.as_tensor(self.kl_weight_at(noise["update"])).to(elbo)
            loss = loss + (weight - 1) * (log_q - batch_log_prior(target, points, batch)).mean()
        return Step(loss, state, statistics)
