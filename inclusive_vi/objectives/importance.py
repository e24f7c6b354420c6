"""What the objectives that weigh fresh draws from q have in common."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.errors import require_at_least, warn
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Shapes, State, proposal_statistics
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, value_and_gradient
from inclusive_vi.objectives.objective import Objective, Step, batch_log_density, default_draws, patience_for


class Terms(NamedTuple):
    """An objective's part of an update.

    Attributes:
        loss: The part of q's loss that goes through log q.
        push: How hard each draw is pushed up log p, or None where draws are not differentiated.
    """

    loss: Tensor
    push: Tensor | None = None


class ImportanceObjective(Objective):
    """Draws from q, weighs the draws, and leaves q's loss to `terms`.

    Weights are normalised over the draws: for each row apart where latents are per-row, and on each process
    apart. A model's own parameters always climb the importance-weighted bound on log Z.

    Attributes:
        pathwise: Whether q's gradient goes through the draws.
        usual_draws: The default number of draws for shared and for per-row latents.
    """

    watched = "log_weight"
    learns_parameters = True
    pathwise = False
    usual_draws = (256, 10)

    def __init__(self, draws: int | None, batch_size: int | None, subset_average: bool) -> None:
        super().__init__()
        require_at_least(2, draws=draws)  # one draw has weight one, whatever the posterior is
        self.chosen_draws, self.batch_size, self.subset_average = draws, batch_size, subset_average
        self.warned = False

    def setup(self, target: Target, family: Family) -> None:
        self.refuse_structures(target, family)
        if self.pathwise:
            self.require_gradients(target, family)
        self.settle_batch_size(target, exact=False, subset_average=self.subset_average)
        self.draws = self.chosen_draws or default_draws(target, *self.usual_draws)

    def patience(self, target: Target, family: Family) -> int:
        return patience_for(self.draws, target, family)

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        return {"draws": (self.draws, *target.row_axis(rows), family.noise_size)}

    def terms(self, q: Density, points: Tensor, log_q: Tensor, weights: Weights) -> Terms:
        raise NotImplementedError

    def statistics(self, weights: Weights) -> dict[str, Tensor]:
        normalised, rejected = weights.normalised, torch.isneginf(weights.log)
        statistics = proposal_statistics(weights.log)
        return statistics | {
            "elbo": weights.log.mean(),
            "iw_bound": weights.log_mean.mean(),
            "log_weight": (normalised * weights.log.masked_fill(rejected, 0.0)).sum(0).mean(),
            "gradient_ess": statistics["ess"],
        }

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        q, log_density = family(batch), partial(batch_log_density, target, batch=batch)
        with torch.set_grad_enabled(self.pathwise and torch.is_grad_enabled()):
            points, log_q = q.draw(noise["draws"])
        slope = None
        one_pass = target.learns and target.model.always_finite and not self.pathwise
        if one_pass:
            log_p = log_density(points)
        elif self.pathwise and not target.learns:
            log_p, slope = value_and_gradient(log_density, points)
        else:
            with torch.no_grad():
                log_p = log_density(points)
        weights = Weights((log_p - log_q).detach())
        loss, push = self.terms(q, points, log_q, weights)
        loss = loss + q._labelled_loss(points)
        if one_pass:
            loss = loss - (weights.normalised * log_p).sum(0).mean()
        elif target.learns:
            loss = loss + _model_loss(target, batch, points, weights.normalised, push)
        elif push is not None and slope is not None:
            # A rejected draw's slope may be NaN, which a weight of zero would not cancel.
            force = torch.where(push[..., None] == 0, 0.0, push[..., None] * slope)
            loss = loss - (force * (points - points.detach())).sum((0, -1)).mean()
        return Step(loss, state, self.statistics(weights))

    def review(self, statistics: Mapping[str, float]) -> None:
        effective = statistics.get("gradient_ess", self.draws)
        if not self.warned and effective < 1 + min(1.0, 0.05 * (self.draws - 1)):
            self.warned = True
            warn(
                f"The weights of {type(self).__name__} have collapsed onto one draw: {self.draws:,} "
                f"draws are worth {effective:.2f}. While that lasts, q tends to come out too narrow. "
                "Use more draws, a richer family, or MSC."
            )


def score_loss(log_q: Tensor, normalised: Tensor, control_variate: bool) -> Tensor:
    """Its gradient is minus the weighted score. The plain mean of the scores has expectation zero."""
    if control_variate:
        normalised = normalised - 1 / len(normalised)
    return -(normalised * log_q).sum(0).mean()


def path_terms(q: Density, points: Tensor, push: Tensor) -> Terms:
    """Move each draw up log p - log q, with q's parameters held still inside log q."""
    return Terms((push * q.path_log_prob(points)).sum(0).mean(), push)


def _model_loss(
    target: Target, batch: Batch, points: Tensor, normalised: Tensor, push: Tensor | None
) -> Tensor:
    """Minus the weighted log density, in one pass that also gives the draws their own `push`."""
    counted = normalised > 0
    if push is not None:
        fixed = points.detach()
        points = fixed + torch.where(counted, push / normalised, 0.0)[..., None] * (points - fixed)
    # Draws and rows that do not count are swapped for ones that do, lest a NaN reach the model's parameters.
    best = normalised.argmax(0, keepdim=True)[..., None].expand_as(points[:1])
    points = torch.where(counted[..., None], points, points.gather(0, best))
    if target.row_axis(1):
        usable = counted.any(0)
        rows = torch.where(usable, torch.arange(len(usable), device=usable.device), usable.long().argmax())
        points, batch = points[:, rows], {name: tensor[rows] for name, tensor in batch.items()}
    return -(normalised * batch_log_density(target, points, batch)).sum(0).mean()
