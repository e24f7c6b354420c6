"""What every objective offers to the training loop and to the posterior."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from inclusive_vi.component import Component
from inclusive_vi.errors import InclusiveVIError, require_at_least, warn
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Shapes, State
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.long_table_density import density_at_draws
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import Target, count_rows, reject_non_finite
from inclusive_vi.randomness import Noise

_ROWS_PER_UPDATE, _SERIES_PER_UPDATE = 128, 32  # for per-row latents, unless the user says otherwise


class Step(NamedTuple):
    """A scalar whose gradient is the method's update, the next state, and scalars to log."""

    loss: Tensor
    state: State
    statistics: dict[str, Tensor]


class Objective(Component, nn.Module):
    """A way to train q. `forward` is pure: no mutation, no random generator, no branch on a tensor's value.

    Attributes:
        watched: The statistic, in nats, whose levelling off shows that training has converged.
        covering: Whether its optimum covers the posterior's mass, rather than fits inside it.
        batch_size: Rows in an update, or None for all. Per-row latents go through the rows in shuffled
            epochs, and their batch has the rows' indices under "row". Shared latents get rows drawn
            independently, with replacement.
        row_state: The entries of the state that have rows on their second axis. `forward` is given, and
            returns, only the batch's part of them.
        learning_rate: A step size to use instead of the family's.
        learns_parameters: Whether the loss's gradient for a model's own parameters raises the evidence. If not,
            they are held still in `forward`, and climb the importance-weighted bound instead.
        warm_up: For how many updates the loss changes by a schedule. Training cannot settle during them.
        order: The order of the chi-square upper bound that is reported for its fits.
    """

    watched: str
    covering = True
    batch_size: int | None = None
    row_state: tuple[str, ...] = ()
    learning_rate: float | None = None
    learns_parameters = False
    warm_up = 0
    order = 2.0

    def setup(self, target: Target, family: Family) -> None:
        """Settle defaults, create parameters, and refuse what cannot work. Also runs on loading."""

    def initialise(self, target: Target, family: Family, rows: Rows, noise: Noise) -> None:
        """Fill parameters and buffers from the rows, once, after the warm start of a fresh fit."""

    def initial_state(self, target: Target, family: Family, rows: Rows, noise: Noise) -> State:
        """What persists between updates on this process. Each tensor has chains on its first axis."""
        return {}

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        """The standard normal noise that one update on this many rows takes."""
        raise NotImplementedError

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        raise NotImplementedError

    def extra_losses(self, model: Model, family: Family, z: Values, data: Batch, update: Tensor) -> Values:
        """Override it to add named scalars to the loss. Each is logged, and the verdict mentions them.

        `z` is one draw from q, with its gradient if the family has one. `update` counts from zero.
        """
        return {}

    @property
    def has_extra_losses(self) -> bool:
        return type(self).extra_losses is not Objective.extra_losses

    @property
    def scheduled(self) -> bool:
        """Whether `forward` needs the number of the update, which it then finds in its noise under "update"."""
        return self.has_extra_losses

    def departures(self, updates: int) -> list[str]:
        """How the loss, after so many updates, differs from what the model alone implies."""
        return [f"the extra losses of {type(self).__name__}"] if self.has_extra_losses else []

    @property
    def rows_per_update(self) -> int | None:
        """More than `batch_size` for a method that takes several independent batches in one update."""
        return self.batch_size

    def method_for(self, update: int) -> str:
        """The name of the method that makes this update, for objectives that alternate between kinds."""
        return "forward"

    def patience(self, target: Target, family: Family) -> int:
        """The fewest updates over which progress can be told from noise."""
        return max(family.patience, 100)

    def review(self, statistics: Mapping[str, float]) -> str | None:
        """Look at the mean statistics of the latest stretch; change course, and say how, or return None."""
        return None

    @property
    def refreshes(self) -> bool:
        """Whether training should call `refresh`."""
        return False

    def refresh(self, target: Target, family: Family, rows: Rows, rate: float, noise: Noise) -> None:
        """Between stretches, at the best parameters so far: renew buffers, in place, that they have outdated.

        `rate` is the optimiser's step size.
        """

    def figures(self) -> dict[str, float]:
        """What it learned that belongs among a fit's metrics."""
        return {}

    def complaint(self) -> str | None:
        """A warning about how training ended, if one is due."""
        return None

    @torch.no_grad()
    def draw(
        self, target: Target, family: Family, rows: Rows, count: int, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """Shared points from the approximation, and what to take from log p to get their log weights.

        `rows` is empty for a posterior that was loaded without its data.
        """
        return family().draw(noise.normal((count, family.noise_size)))

    def propose(
        self, target: Target, family: Family, rows: Rows, count: int, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """Shared points and their log importance weights, whose exponentials have expectation Z."""
        points, log_proposal = self.draw(target, family, rows, count, noise)
        return points, reject_non_finite(density_at_draws(target, rows, points, noise) - log_proposal)

    @property
    def draws_from_family(self) -> bool:
        """Whether the approximation is the family itself, with a density, and not a process built on it."""
        return type(self).draw is Objective.draw

    def refuse_structures(self, target: Target, family: Family | None = None) -> None:
        """For objectives that take shared or per-row latents but not both, and paths only from an encoder."""
        if target.structure.refusal and not (target.model.sequential and getattr(family, "amortised", False)):
            raise InclusiveVIError(f"{type(self).__name__} {target.structure.refusal}")

    def _settle_series_batch(self, target: Target, family: Family) -> None:
        if getattr(family, "amortised", False):
            self.settle_batch_size(target, exact=True)
        elif self.batch_size is not None:
            raise InclusiveVIError(
                f"{type(family).__name__} is fitted on all series at once. Remove batch_size, or use TwistEncoder."
            )

    def require_gradients(self, target: Target, family: Family) -> None:
        if not (family.reparameterised and target.differentiable):
            raise InclusiveVIError(
                f"{type(self).__name__} differentiates through its draws, which discrete latents and code "
                "outside torch do not allow. Use MSC or RWS."
            )

    def settle_batch_size(self, target: Target, *, exact: bool, subset_average: bool = False) -> None:
        """Give `batch_size` its default and bounds. `exact`: minibatches of shared latents add no bias."""
        require_at_least(1, batch_size=self.batch_size)
        name, rows = type(self).__name__, target.schema.rows
        if self.batch_size is None:
            usual = _SERIES_PER_UPDATE if target.model.sequential else _ROWS_PER_UPDATE
            self.batch_size = None if target.structure.all_shared else usual
        elif self.batch_size > rows:
            warn(f"batch_size {self.batch_size:,} is more than the {rows:,} rows; all rows are used.")
        elif self.batch_size < rows and not target.separable:
            raise InclusiveVIError(
                f"{name} takes minibatches, but this model's likelihood of a row depends on the other rows. Use MSC "
                "on all rows, or give each row what it needs, such as its lagged values, as columns."
            )
        elif self.batch_size < rows and target.structure.all_shared and not exact:
            if not subset_average:
                raise InclusiveVIError(
                    f"{name} on minibatches of shared latents fits a perturbed posterior, not yours (Naesseth "
                    "et al., 2020, Proposition 2). Use SLDAIS for large data, or accept the bias with "
                    "subset_average=True."
                )
            warn(f"{name} with subset_average fits q to a perturbed posterior. SLDAIS has no such bias.")
        if self.batch_size is not None and self.batch_size >= rows:
            self.batch_size = None


def batch_log_density(target: Target, points: Tensor, batch: Batch) -> Tensor:
    """The log joint density, with a minibatch's likelihood of shared latents scaled up to all rows."""
    return target.log_density(points, batch, target.schema.rows / count_rows(batch) if batch else 1.0)


def batch_log_prior(target: Target, points: Tensor, batch: Batch) -> Tensor:
    """The part of `batch_log_density` that is not the likelihood."""
    if target.space is not target.row_space:
        return target.log_prior(points)
    values, log_jacobian = target.space.constrain_with_jacobian(points)
    if target.model.sequential:  # it takes many draws as they are
        return target.model.log_row_prior(values, batch)
    return (
        target.map(lambda z: target.model.log_row_prior(z, batch), values, points.shape[:-2]) + log_jacobian
    )


def default_draws(target: Target, shared: int, per_row: int) -> int:
    if not target.structure.all_shared:
        return per_row
    costly = target.batcher.looped or target.space.size > DENSE_LIMIT
    return min(shared, 32) if costly else shared


def patience_for(draws: int, target: Target, family: Family) -> int:
    """Enough updates to see a few thousand draws of shared latents."""
    return max(family.patience, 3200 // draws if target.structure.all_shared else 0)
