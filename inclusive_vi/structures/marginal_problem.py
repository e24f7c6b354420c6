"""A population's shared latents, with each unit's own integrated out."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from inclusive_vi.estimators.chains import CHAINS
from inclusive_vi.families.row_integrals import (
    TERMS_PER_CALL,
    Integrated,
    RowDensity,
    conditional,
    evaluations,
    log_marginals,
    row_nodes,
)
from inclusive_vi.modelling.enumeration import nearest_values
from inclusive_vi.modelling.latent import Space, Values
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import FullDensity, count_rows, reject_non_finite
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise, choose
from inclusive_vi.sampling.budget import Budget
from inclusive_vi.structures.joint_problem import obstacle_to_joint
from inclusive_vi.structures.shared_problem import SharedProblem
from inclusive_vi.structures.unit_problem import row_width

# Budgets are counted, not timed, so that a seed gives the same answer on every machine.
_TRIAL_TERMS, _WEIGHED_TERMS, _PROBED_TERMS = 10**8, 10**9, 10**5  # draws x rows x evaluations; for one draw
_FEWEST_DRAWS, _MOST_DRAWS, _USUAL_WIDTH = 4 * CHAINS, 12_800, 32
ROWS_AT_ONCE = 256


class MarginalProblem(SharedProblem):
    """The weights use an unbiased estimate, which makes independent Metropolis exact (Andrieu and Roberts, 2009).
    The checks use quadrature."""

    def __init__(self, approximation: Approximation, rows: Rows, settled: bool) -> None:
        integrated = Integrated(target := approximation.target, 1.0)
        integrated.compiles = False
        super().__init__(approximation, FullDensity(integrated, rows), settled)
        self.first_rows = rows.take(slice(0, ROWS_AT_ONCE))
        self.terms = rows.count * evaluations(target.row_space) * (row_width(target) // _USUAL_WIDTH)
        self.affordable, self.affords_probes = (
            self.budget().most_draws >= _FEWEST_DRAWS,
            self.terms < _PROBED_TERMS,
        )

    def weigh(
        self, count: int, terms: Callable[[Tensor, Batch], Tensor], noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """Draws of the family, and their log weights if `terms` gives each row's log likelihood."""
        points, log_q = self.q.draw(noise.normal((count, self.noise_size)))
        total = self.target.log_prior(points) - log_q
        for batch in self.density.rows.chunks(ROWS_AT_ONCE):
            total = total + in_pieces(terms, points, batch).sum(-1)
        return points[:, None], reject_non_finite(total)[:, None]

    def propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        return self.weigh(count, partial(log_marginals, self.target, noise=noise), noise)

    def units_at(self, points: Tensor, index: Tensor, noise: Noise) -> Tensor:
        """A draw of these units' latents, as the integrals see them, for each point: (points, units, size)."""

        def draw(piece: Tensor, batch: Batch) -> Tensor:
            return resampled(self.target.row_space, *conditional(self.target, piece, batch), noise)

        return in_pieces(draw, points, self.density.rows.take(index))

    def budget(self, for_hmc: bool = False) -> Budget:
        most = min(_MOST_DRAWS, _WEIGHED_TERMS // self.terms)
        return Budget(most, min(most, max(_FEWEST_DRAWS, _TRIAL_TERMS // self.terms)), most, 0, 0, 0)

    def obstacle_to_hmc(self) -> str:
        return obstacle_to_joint(self.target) or "the model's parameters or the time limit stood in its way"

    def _evaluate(self, z: Values) -> None:
        space = self.target.row_space  # any value inside their supports will do for the rows' latents
        origin = self.approximation.noise().normal((count_rows(self.first_rows), space.size)).zero_()
        z = z | space.constrain(nearest_values(space, origin))
        self.target.model.log_row_prior(z, self.first_rows)
        super()._evaluate(z)


def in_pieces(function: Callable[[Tensor, Batch], Tensor], shared: Tensor, batch: Batch) -> Tensor:
    size = max(1, TERMS_PER_CALL // count_rows(batch))
    return torch.cat([function(piece, batch) for piece in shared.split(size)])


def resampled(space: Space, density: RowDensity, origin: Tensor, noise: Noise) -> Tensor:
    points, log_weights = row_nodes(space, density, origin, noise)
    index = choose(log_weights, noise.normal(origin.shape[:-1]))
    return points.take_along_dim(index[None, ..., None], 0)[0]
