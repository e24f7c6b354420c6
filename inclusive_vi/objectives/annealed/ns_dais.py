"""DAIS steered by minibatches."""

import torch
from torch import Tensor

from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import State
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.annealed.anchor import Anchor
from inclusive_vi.objectives.annealed.annealed_objective import Annealed
from inclusive_vi.objectives.annealed.integrator import Path
from inclusive_vi.objectives.objective import batch_log_density
from inclusive_vi.randomness import Noise


class NSDAIS(Annealed):
    """Naive subsampling DAIS (Jankowiak and Phan, 2022): one minibatch steers, and another scores the end.

    The bound is valid, but noisy steering keeps the steps short. It is the baseline for `SLDAIS`.

    Args:
        steps: Steps in a trajectory, K.
        batch_size: Rows in each minibatch.
        fresh_batches: Steer each step by a minibatch of its own, which is the paper's NS'-DAIS.
        anchor: Take the noise out of the scoring minibatch by a control variate. The paper has none.
        draws: Trajectories in an update. By default 8.
        step_size: The first step size, in sds of the family. By default it is found by trial.
        max_step_size: The most that it may learn.
    """

    def __init__(
        self,
        *,
        steps: int = 8,
        batch_size: int = 256,
        fresh_batches: bool = False,
        anchor: bool = True,
        draws: int | None = None,
        step_size: float | None = None,
        max_step_size: float = 1.0,
    ) -> None:
        super().__init__(steps, draws, batch_size, step_size, max_step_size)
        self.guide_batches, self.anchored = steps if fresh_batches else 1, anchor

    def setup(self, target: Target, family: Family) -> None:
        self.require_shared_rows(target)
        super().setup(target, family)
        self.anchor = Anchor(target, self.anchored and self.batch_size is not None)

    def initialise(self, target: Target, family: Family, rows: Rows, noise: Noise) -> None:
        self.anchor.drop(target, family, rows, self.batch_size or rows.count)
        super().initialise(target, family, rows, noise)

    @property
    def rows_per_update(self) -> int | None:
        return self.batch_size and self.batch_size * (self.guide_batches + 1)

    def guide_rows(self, target: Target) -> int:
        # Each draw holds a copy of its rows, where other kinds hold one number for each.
        return 16 * self.batch_size * self.guide_batches if self.batch_size else target.schema.rows

    def bound(self, target: Target, family: Family, batch: Batch, noise: State) -> tuple[Tensor, Path]:
        *guides, scoring = self._split(batch)
        path = self._anneal(target, family, guides, noise)
        return self.anchor.minibatch_log_density(target, path.end, scoring) - path.log_proposal, path

    def _split(self, batch: Batch) -> list[Batch]:
        size = self.batch_size
        if size is None:
            return [batch, batch]
        cuts = [size * (number + 1) for number in range(self.guide_batches)]  # the rest scores the end
        pieces = {name: tensor.tensor_split(cuts) for name, tensor in batch.items()}
        return [{name: pieces[name][number] for name in batch} for number in range(self.guide_batches + 1)]

    def _anneal(self, target: Target, family: Family, guides: list[Batch], noise: State) -> Path:
        def guide(step: int, points: Tensor) -> Tensor:
            return batch_log_density(target, points, guides[step % len(guides)])

        return self.annealer(family(), guide, noise["start"], noise["momentum"])

    def trajectories(self, target: Target, family: Family, rows: Rows, count: int, noise: Noise) -> Path:
        """Each has minibatches of its own: draws that shared one would not be independent."""
        self.require_rows(target, rows)
        drawn, size = self.noise_for(count, target, family, rows.count, noise), self.batch_size
        if size is None:
            return self._anneal(target, family, [rows.take()], drawn)
        guides = [
            {
                name: tensor.unflatten(0, (count, size))
                for name, tensor in rows.take(noise.integers(rows.count, (count * size,))).items()
            }
            for _ in range(self.guide_batches)
        ]

        def guide(step: int, points: Tensor) -> Tensor:
            terms = _log_likelihood_on_own_rows(target, points, guides[step % len(guides)])
            return target.log_prior(points) + rows.count / size * terms.sum(-1)

        return self.annealer(family(), guide, drawn["start"], drawn["momentum"])


def _log_likelihood_on_own_rows(target: Target, points: Tensor, batches: Batch) -> Tensor:
    """Of points (draws, size), each on its own batch (draws, rows, ...): (draws, rows)."""
    values = target.space.constrain(points)

    def terms(both: Values) -> Tensor:
        z, data = {name: both[name] for name in values}, {name: both[f"data {name}"] for name in batches}
        return target.model.log_likelihood(z, data)

    both = values | {f"data {name}": tensor for name, tensor in batches.items()}
    try:
        return target.map(terms, both, points.shape[:1])
    except RuntimeError:  # vmap cannot follow a model that branches on its data
        own = ({name: tensor[draw] for name, tensor in batches.items()} for draw in range(len(points)))
        return torch.cat([target.log_likelihood(*pair) for pair in zip(points.split(1), own, strict=True)])
