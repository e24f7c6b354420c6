"""DAIS for each row's own latents, under a family for the shared ones."""

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import Family
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.families.row_integrals import conditional, locate
from inclusive_vi.kernels.kernel import Shapes, State
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.objectives.annealed.annealed_objective import Annealed
from inclusive_vi.objectives.annealed.integrator import Path
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.randomness import Noise


class SemiDAIS(Annealed):
    """The family draws the shared latents, and each row then anneals its own (Jankowiak and Phan, 2022, A.1).

    The rows are independent given the shared latents, so minibatches add no bias. Where the paper learns a
    Gaussian for every row to start from, this finds one by Newton's method and learns a correction that all
    rows share, so that an update does no work for rows outside its batch.

    Args:
        steps: Steps in a trajectory, K.
        batch_size: Rows in an update. By default 128.
        draws: Draws of the shared latents in an update, each with a trajectory for every row. By default 4.
        step_size: The first step size, in sds of a row's Gaussian. By default it is found by trial.
        max_step_size: The most that it may learn.
    """

    learning_rate = None

    def __init__(
        self,
        *,
        steps: int = 8,
        batch_size: int | None = None,
        draws: int | None = None,
        step_size: float | None = None,
        max_step_size: float = 1.0,
    ) -> None:
        super().__init__(steps, draws, batch_size, step_size, max_step_size)

    def setup(self, target: Target, family: Family) -> None:
        if not target.structure.nested:
            raise InclusiveVIError(
                "SemiDAIS is for a model with both shared and per-row latents. "
                "Use DAIS, or SLDAIS for a large table."
            )
        if target.row_space.discrete:
            raise InclusiveVIError(
                "SemiDAIS needs continuous per-row latents. "
                "Sum discrete ones out in log_likelihood, with logsumexp."
            )
        super().setup(target, family)
        self.draws = self.chosen_draws or (1 if target.batcher.looped else 4)
        self.shift = nn.Parameter(torch.zeros(target.row_space.size))
        self.log_stretch = nn.Parameter(torch.zeros(target.row_space.size))

    def patience(self, target: Target, family: Family) -> int:
        return max(
            family.patience, 300
        )  # a row's gain is small beside its noise, so the annealing learns slowly

    def shapes_for(self, draws: int, target: Target, family: Family, rows: int) -> Shapes:
        shape = (draws, rows, target.row_space.size)
        return {"shared": (draws, family.noise_size), "start": shape, "momentum": (self.steps, *shape)}

    def anneal_rows(self, target: Target, shared: Tensor, batch: Batch, noise: State) -> tuple[Tensor, Path]:
        """Given shared points (draws, size): each row's bound (draws, rows), and its trajectory."""
        density, origin = conditional(target, shared, batch)
        located = locate(density, origin)
        centre = located.push(self.shift)[0]
        base = Transported([Diagonal(centre, located.log_scale + self.log_stretch)])
        path = self.annealer(base, lambda _, points: density(points), noise["start"], noise["momentum"])
        return density(path.end) - path.log_proposal, path

    def bound(self, target: Target, family: Family, batch: Batch, noise: State) -> tuple[Tensor, Path]:
        q = family()
        shared = q.sample(noise["shared"])
        by_row, path = self.anneal_rows(target, shared, batch, noise)
        likelihood = target.schema.rows / count_rows(batch) * by_row.sum(-1)
        return target.log_prior(shared) - q.path_log_prob(shared) + likelihood, path

    def draw(
        self, target: Target, family: Family, rows: Rows, count: int, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """The shared latents alone, which are the family's."""
        return Objective.draw(self, target, family, rows, count, noise)

    @property
    def draws_from_family(self) -> bool:
        return True
