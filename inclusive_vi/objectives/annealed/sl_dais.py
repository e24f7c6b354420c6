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
from inclusive_vi.objectives.annealed.annealed_objective import Annealed, TrialBound
from inclusive_vi.objectives.annealed.integrator import Path
from inclusive_vi.objectives.annealed.neural_surrogate import NeuralSurrogate
from inclusive_vi.objectives.annealed.surrogate import Surrogate
from inclusive_vi.objectives.annealed.surrogate_fit import fitted_weights
from inclusive_vi.objectives.annealed.surrogate_rows import (
    centre_rows,
    count_classes,
    sample_rows,
    sensitivity,
    with_both_labels,
)
from inclusive_vi.objectives.objective import Step
from inclusive_vi.randomness import Noise

_PROBES = 16
_PACE = 5.0  # the annealing's learning rate, in units of the family's
_FORCE_PACE = 2.0  # how fast the weights may move the surrogate's mode, against the base's own mean
_SHORT_STEP = 0.05  # of max_step_size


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
            "neural" takes a network of the latents in place of rows.
        two_labels: For two classes: take each surrogate row with both labels, and a weight for each.
        learn_weights: False keeps the weights as they were chosen.
        anchor: Make the minibatch's gradient, and the surrogate's gradient and curvature, exact at the warm
            start. The paper does not, and neither does this for a model with learned parameters.
        draws: Trajectories in an update. By default 8.
        step_size: The first step size, in sds of the family. By default it is found by trial.
        max_step_size: The most that it may learn.
    """

    advice = "Raise surrogate_rows, or choose another kind of surrogate."

    def __init__(
        self,
        *,
        steps: int = 8,
        surrogate_rows: int = 256,
        batch_size: int = 256,
        surrogate: Literal["random", "coreset", "kmeans", "learned_kmeans", "neural"] = "random",
        two_labels: bool = False,
        learn_weights: bool = True,
        anchor: bool = True,
        draws: int | None = None,
        step_size: float | None = None,
        max_step_size: float = 1.0,
    ) -> None:
        super().__init__(steps, draws, batch_size, step_size, max_step_size)
        require_at_least(1, surrogate_rows=surrogate_rows)
        require_choice("surrogate", surrogate, ("random", "coreset", "kmeans", "learned_kmeans", "neural"))
        self.surrogate_rows, self.kind, self.two_labels = surrogate_rows, surrogate, two_labels
        self.learn_weights, self.anchored = learn_weights, anchor

    def setup(self, target: Target, family: Family) -> None:
        self.require_shared_rows(target)
        super().setup(target, family)
        self.anchor = Anchor(target, self.anchored, curved=self.kind != "neural")
        self.surrogate = NeuralSurrogate(target) if self.kind == "neural" else self._empty_rows(target)

    def _empty_rows(self, target: Target) -> Surrogate:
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
        return Surrogate(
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
        surrogate, rate = self.surrogate, self.learning_rate or family.learning_rate
        surrogate.refitted.fill_(not self.anchor.strength and self.surrogate_rows < rows.count)
        if isinstance(surrogate, NeuralSurrogate):
            surrogate.standardise(family, noise)
            self._fit_surrogate(target, family, rows, rate, noise)
        else:
            chosen, weights = self._choose(target, family, rows, noise)
            surrogate.fill(chosen, weights * (rows.count / weights.sum()))
            self.anchor.match_curvature(target, family, rows, surrogate.density(target), noise)
            if surrogate.refitted:
                # Adam moves all weights at once, and with them the mode by sqrt(rows) sds for each unit.
                surrogate.pace.fill_(min(1.0, _FORCE_PACE / rows.count**0.5))
                self._fit_surrogate(target, family, rows, rate, noise)
        self.annealer.set_pace(_PACE)
        super().initialise(target, family, rows, noise)

    @property
    def refreshes(self) -> bool:
        return bool(self.surrogate.refitted)

    @torch.no_grad()
    def refresh(self, target: Target, family: Family, rows: Rows, rate: float, noise: Noise) -> None:
        """Fit the surrogate again. A short step is tried again too: its gradient is too faint to bring it back."""
        self._fit_surrogate(target, family, rows, rate, noise)
        present = self.annealer.step_size.item()
        if self.step_size is None and present < _SHORT_STEP * self.max_step_size:
            found, _ = self.try_step_sizes(target, family, rows, self.trial_batch(target, rows, noise), noise)
            if found > present:
                self.annealer.set_step_size(found)

    def _fit_surrogate(self, target: Target, family: Family, rows: Rows, rate: float, noise: Noise) -> None:
        surrogate = self.surrogate
        if isinstance(surrogate, NeuralSurrogate):
            surrogate.expand(target, family, rows, noise)
        elif self.learn_weights:
            surrogate.reweigh(
                fitted_weights(target, family, rows, surrogate.batch, surrogate.weights, rate, noise)
            )

    def trial_bound(self, target: Target, family: Family, rows: Rows, batch: Batch) -> TrialBound:
        """A bare minibatch's noise would decide the trial, so a fit with no anchor borrows one for it."""
        anchor = self.anchor
        if not anchor.strength:
            anchor = Anchor(target, True, brief=True).to(anchor.point)
            anchor.drop(target, family, rows, self.batch_size or rows.count)
        return lambda noise: self._bound(target, family, batch, noise, anchor)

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
        density = self.surrogate.density(target)
        if isinstance(self.surrogate, Surrogate):
            density = self.anchor.corrected_surrogate(density)
        return self.annealer(family(), lambda _, points: density(points), noise["start"], noise["momentum"])

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        """With no anchor, trajectories come in mirrored pairs.

        A minibatch's error is nearly linear in the end point, so it then cancels from the gradient of all
        that does not move their mean: the step sizes, the mass and the base's spread.
        """
        mirrored = self.surrogate.refitted > 0
        noise = {name: torch.where(mirrored, _in_pairs(drawn), drawn) for name, drawn in noise.items()}
        return super().forward(target, family, state, batch, noise)

    def bound(self, target: Target, family: Family, batch: Batch, noise: State) -> tuple[Tensor, Path]:
        return self._bound(target, family, batch, noise, self.anchor)

    def _bound(
        self, target: Target, family: Family, batch: Batch, noise: State, anchor: Anchor
    ) -> tuple[Tensor, Path]:
        path = self._anneal(target, family, noise)
        return anchor.minibatch_log_density(target, path.end, batch) - path.log_proposal, path

    def trajectories(self, target: Target, family: Family, rows: Rows, count: int, noise: Noise) -> Path:
        return self._anneal(target, family, self.noise_for(count, target, family, 0, noise))


def _in_pairs(noise: Tensor) -> Tensor:
    """Of noise (..., draws, size), the first half of the draws and then their negatives."""
    first, second = noise.tensor_split(2, -2)
    return torch.cat([first, -first[..., : second.shape[-2], :]], -2)
