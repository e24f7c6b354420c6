"""Differentiable annealed importance sampling on the exact density."""

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import State
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.objectives.annealed.annealed_objective import Annealed
from inclusive_vi.objectives.annealed.integrator import Path
from inclusive_vi.randomness import Noise


class DAIS(Annealed):
    """Hamiltonian steps carry draws of the family towards the posterior; both are learned by one bound.

    Geffner and Domke (2021); Zhang et al. (2021). Every step sees all rows, or its own row where latents
    are per-row.

    Args:
        steps: Steps in a trajectory, K.
        draws: Trajectories in an update. By default 8, or one for each row where latents are per-row.
        batch_size: Rows in an update, for per-row latents. By default 128.
        step_size: The first step size, in sds of the family. By default it is found by trial.
        max_step_size: The most that it may learn.
    """

    def __init__(
        self,
        *,
        steps: int = 8,
        draws: int | None = None,
        batch_size: int | None = None,
        step_size: float | None = None,
        max_step_size: float = 1.0,
    ) -> None:
        super().__init__(steps, draws, batch_size, step_size, max_step_size)

    def setup(self, target: Target, family: Family) -> None:
        self.refuse_structures(target)
        super().setup(target, family)
        if target.structure.amortised:
            self.learning_rate = None  # an encoder's own
        elif self.batch_size is not None:
            raise InclusiveVIError(
                "DAIS takes all rows for shared latents. For minibatches use SLDAIS or NSDAIS."
            )

    def _anneal(self, target: Target, family: Family, batch: Batch, noise: State) -> Path:
        return self.annealer(
            family(batch),
            lambda _, points: target.log_density(points, batch),
            noise["start"],
            noise["momentum"],
        )

    def bound(self, target: Target, family: Family, batch: Batch, noise: State) -> tuple[Tensor, Path]:
        path = self._anneal(target, family, batch, noise)
        return target.log_density(path.end, batch) - path.log_proposal, path

    def trajectories(self, target: Target, family: Family, rows: Rows, count: int, noise: Noise) -> Path:
        self.require_rows(target, rows)
        return self._anneal(
            target, family, rows.take(), self.noise_for(count, target, family, rows.count, noise)
        )

    def draw_rows(
        self, target: Target, family: Family, batch: Batch, count: int, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """`draw` for per-row latents: points (count, rows, size) and log proposal terms (count, rows)."""
        with torch.inference_mode(False), torch.no_grad():
            batch = {name: tensor.clone() for name, tensor in batch.items()}  # out of inference mode
            drawn = self.noise_for(count, target, family, count_rows(batch), noise)
            return self.settled(self._anneal(target, family, batch, drawn))
