"""DAIS steered by a learned surrogate of the likelihood."""

from typing import Literal

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice, warn
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import State
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.annealed.anchor import Anchor
from inclusive_vi.objectives.annealed.annealed_objective import Annealed
from inclusive_vi.objectives.annealed.integrator import Path
from inclusive_vi.objectives.annealed.surrogate import Surrogate
from inclusive_vi.objectives.annealed.surrogate_rows import (
    centre_rows,
    count_classes,
    sample_rows,
    sensitivity,
    with_both_labels,
)
from inclusive_vi.randomness import Noise

_PROBES = 16


class SLDAIS(Annealed):
    """Surrogate likelihood DAIS (Jankowiak and Phan, 2022), for tables too large to take whole.

    A few rows with learned weights steer the trajectory, and a minibatch scores its end, so the bound is
    unbiased and an update's cost does not depend on the table's length. Drawing needs no data.

    Args:
        steps: Steps in a trajectory, K.
        surrogate_rows: Rows in the surrogate.
        batch_size: Rows in the minibatch.
        surrogate: How its rows are chosen: "random", with rare classes represented; "coreset", favouring the
            rows that shape the posterior; "kmeans" centres of "x"; or "learned_kmeans", which then move.
        two_labels: For two classes: take each surrogate row with both labels, and a weight for each.
        learn_weights: False keeps the weights as they were chosen.
        anchor: Make the minibatch's gradient, and the surrogate's gradient and curvature, exact at the warm
            start. The paper does not, and neither does this for a model with learned parameters.
        draws: Trajectories in an update. By default 8.
        step_size: The first step size, in sds of the family. By default it is found by trial.
        max_step_size: The most that it may learn.
    """

    def __init__(
        self,
        *,
        steps: int = 8,
        surrogate_rows: int = 256,
        batch_size: int = 256,
        surrogate: Literal["random", "coreset", "kmeans", "learned_kmeans"] = "random",
        two_labels: bool = False,
        learn_weights: bool = True,
        anchor: bool = True,
        draws: int | None = None,
        step_size: float | None = None,
        max_step_size: float = 1.0,
    ) -> None:
        super().__init__(steps, draws, batch_size, step_size, max_step_size)
        require_at_least(1, surrogate_rows=surrogate_rows)
        require_choice("surrogate", surrogate, ("random", "coreset", "kmeans", "learned_kmeans"))
        self.surrogate_rows, self.kind, self.two_labels = surrogate_rows, surrogate, two_labels
        self.learn_weights, self.anchored = learn_weights, anchor

    def setup(self, target: Target, family: Family) -> None:
        self.require_shared_rows(target)
        super().setup(target, family)
        schema = target.schema
        if self.surrogate_rows > schema.rows:
            warn(
                f"surrogate_rows {self.surrogate_rows:,} is more than the {schema.rows:,} rows; "
                "all rows are used."
            )
            self.surrogate_rows = schema.rows
        if self.kind.endswith("kmeans") and len(schema.shapes.get("x", ())) == 0:
            raise InclusiveVIError(
                "A k-means surrogate clusters the features 'x', of shape (rows, features), which this "
                "data lacks. Use surrogate 'random' or 'coreset'."
            )
        self.anchor = Anchor(target, self.anchored, curved=True)
        self.surrogate = Surrogate(
            schema,
            self.guide_rows(target),
            learn_weights=self.learn_weights,
            learn_features=self.kind == "learned_kmeans",
        )

    def guide_rows(self, target: Target) -> int:
        return self.surrogate_rows * (2 if self.two_labels else 1)

    @torch.no_grad()
    def initialise(self, target: Target, family: Family, rows: Rows, noise: Noise) -> None:
        self.anchor.drop(target, family, rows, self.surrogate_rows)
        chosen, weights = self._choose(target, family, rows, noise)
        self.surrogate.fill(chosen, weights * (rows.count / weights.sum()))
        self.anchor.match_curvature(target, family, rows, self.surrogate.density(target), noise)
        super().initialise(target, family, rows, noise)

    def _choose(self, target: Target, family: Family, rows: Rows, noise: Noise) -> tuple[Batch, Tensor]:
        observed, base = target.model.observed, family()
        classes = count_classes(rows, observed)
        if self.two_labels and not (classes and set(classes) <= {0, 1}):
            raise InclusiveVIError(
                f"two_labels needs '{observed}' to hold two classes, 0 and 1. Leave it off."
            )
        white = noise.normal((_PROBES, family.noise_size))
        if self.kind.endswith("kmeans"):
            chosen, weights = centre_rows(rows, self.surrogate_rows, noise)
        else:
            curved = bool(self.anchor.strength)
            importance = (
                sensitivity(target, base, white, rows, curved, noise) if self.kind == "coreset" else None
            )
            chosen, weights = sample_rows(rows, self.surrogate_rows, observed, classes, importance, noise)
        if self.two_labels:
            return with_both_labels(target, base.sample(white).mean(0), chosen, weights)
        return chosen, weights

    def _anneal(self, target: Target, family: Family, noise: State) -> Path:
        density = self.anchor.corrected_surrogate(self.surrogate.density(target))
        return self.annealer(family(), lambda _, points: density(points), noise["start"], noise["momentum"])

    def bound(self, target: Target, family: Family, batch: Batch, noise: State) -> tuple[Tensor, Path]:
        path = self._anneal(target, family, noise)
        return self.anchor.minibatch_log_density(target, path.end, batch) - path.log_proposal, path

    def trajectories(self, target: Target, family: Family, rows: Rows, count: int, noise: Noise) -> Path:
        return self._anneal(target, family, self.noise_for(count, target, family, 0, noise))
