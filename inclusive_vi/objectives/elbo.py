"""The evidence lower bound: ordinary variational inference, as the baseline."""

from inclusive_vi.errors import require_at_least
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Shapes, State, proposal_statistics
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import Objective, Step, batch_log_density, default_draws, patience_for


class ELBO(Objective):
    """Minimises KL(q || p) by reparameterised gradients of E_q[log p - log q].

    Args:
        draws: Draws in an update. By default 32, or one for each row where latents are per-row.
        stick_the_landing: Leave out the score term, which is noise alone (Roeder et al., 2017).
        batch_size: Rows in an update. By default all, or 128 where latents are per-row.
    """

    watched = "elbo"
    covering = False

    def __init__(
        self, *, draws: int | None = None, stick_the_landing: bool = True, batch_size: int | None = None
    ) -> None:
        super().__init__()
        require_at_least(1, draws=draws)
        self.chosen_draws, self.stick_the_landing, self.batch_size = draws, stick_the_landing, batch_size

    def setup(self, target: Target, family: Family) -> None:
        self.refuse_structures(target)
        self.require_gradients(target, family)
        self.settle_batch_size(target, exact=True)
        self.draws = self.chosen_draws or default_draws(target, shared=32, per_row=1)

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
        return Step(-elbo, state, {"elbo": elbo.detach(), **proposal_statistics(log_weights)})
