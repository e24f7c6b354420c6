"""What the kinds of DAIS have in common as objectives: their options, first step size and draws."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Shapes, State
from inclusive_vi.modelling.densities import require_positive
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target, count_rows, reject_non_finite
from inclusive_vi.objectives.annealed.integrator import Annealer, Path
from inclusive_vi.objectives.objective import Objective, Step
from inclusive_vi.randomness import Noise

#: `Annealed.bound` as a function of its noise alone.
TrialBound = Callable[[State], tuple[Tensor, Path]]

_TRIAL_DRAWS, _TRIAL_STEP_SIZES = 16, 10
_IDLE_STEP_SIZE = 0.01  # in sds of the base
_DIVERGENCE = 1000.0  # times the usual kinetic energy
_TERMS_PER_CALL, _MOST_DRAWS_PER_CALL = 2**18, 2048


class Annealed(Objective):
    """Maximises the bound of differentiable annealed importance sampling. A subclass says what steers it."""

    watched = "elbo"
    covering = False
    learns_parameters = True
    learning_rate: float | None = 0.01
    #: What to do about a step size that ends near zero.
    advice = "Give a larger step_size, or train for longer."

    def __init__(
        self,
        steps: int,
        draws: int | None,
        batch_size: int | None,
        step_size: float | None,
        max_step_size: float,
    ) -> None:
        super().__init__()
        require_at_least(1, steps=steps, draws=draws, batch_size=batch_size)
        require_positive(max_step_size=max_step_size)
        if step_size is not None and not 0 < step_size < max_step_size:
            raise InclusiveVIError(
                f"step_size must lie between 0 and max_step_size ({max_step_size:g}), not {step_size!r}."
            )
        self.steps, self.chosen_draws, self.batch_size = steps, draws, batch_size
        self.step_size, self.max_step_size = step_size, max_step_size

    def setup(self, target: Target, family: Family) -> None:
        self.require_gradients(target, family)
        self.settle_batch_size(target, exact=True)
        shared = target.structure.all_shared
        self.draws = self.chosen_draws or (8 if shared and not target.batcher.looped else 1)
        size = (target.space if shared else target.row_space).size
        self.annealer = Annealer(size, self.steps, self.max_step_size)

    def bound(self, target: Target, family: Family, batch: Batch, noise: State) -> tuple[Tensor, Path]:
        """An unbiased estimate of the bound for each draw, and the trajectories behind it."""
        raise NotImplementedError

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        return self.shapes_for(self.draws, target, family, rows)

    def shapes_for(self, draws: int, target: Target, family: Family, rows: int) -> Shapes:
        leading = (draws, *target.row_axis(rows))
        return {
            "start": (*leading, family.noise_size),
            "momentum": (self.steps, *leading, self.annealer.size),
        }

    def noise_for(self, draws: int, target: Target, family: Family, rows: int, source: Noise) -> State:
        return {
            name: source.normal(shape) for name, shape in self.shapes_for(draws, target, family, rows).items()
        }

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        bound, path = self.bound(target, family, batch, noise)
        # One huge but finite gradient would stall Adam for thousands of updates; a NaN loss is skipped.
        elbo = bound.mean() + torch.where(self.annealer.diverged(path).any(), math.nan, 0.0)
        return Step(-elbo, state, {"elbo": elbo.detach(), "step_size": self.annealer.step_size})

    def figures(self) -> dict[str, float]:
        return {"step_size": self.annealer.step_size.item()}

    def complaint(self) -> str | None:
        step_size = self.annealer.step_size.item()
        if step_size >= _IDLE_STEP_SIZE:
            return None
        return (
            f"The step size of {type(self).__name__} ended at {step_size:.1g} sds of its base, so annealing barely "
            f"moves the draws, and they are no better than the base's. {self.advice}"
        )

    @torch.no_grad()
    def initialise(self, target: Target, family: Family, rows: Rows, noise: Noise) -> None:
        batch = self.trial_batch(target, rows, noise)
        step_size, energy = self.try_step_sizes(target, family, rows, batch, noise)
        self.annealer.set_step_size(self.step_size or step_size)
        self.annealer.energy_limit.fill_(_DIVERGENCE * max(energy, self.annealer.size))
        self._require_second_derivatives(target, family, batch, noise)

    def trial_batch(self, target: Target, rows: Rows, noise: Noise) -> Batch:
        count = self.rows_per_update
        index = torch.arange(rows.count) if count is None else noise.integers(rows.count, (count,))
        batch = rows.take(index)
        if not target.structure.all_shared:
            batch["row"] = index.to(rows.device)
        return batch

    def trial_bound(self, target: Target, family: Family, rows: Rows, batch: Batch) -> TrialBound:
        return lambda noise: self.bound(target, family, batch, noise)

    def try_step_sizes(
        self, target: Target, family: Family, rows: Rows, batch: Batch, noise: Noise
    ) -> tuple[float, float]:
        """Half the largest step size whose bound is within a nat of the best one's, and the energy there."""
        drawn = self.noise_for(_TRIAL_DRAWS, target, family, count_rows(batch), noise)
        trial_bound, lift, trials = (
            self.trial_bound(target, family, rows, batch),
            self.annealer.lift.clone(),
            [],
        )
        for rung in range(_TRIAL_STEP_SIZES):
            step_size = 0.9 * self.max_step_size / 3**rung
            self.annealer.set_step_size(step_size)
            bound, path = trial_bound(drawn)
            level = float(reject_non_finite(bound).clamp_min(-1e30).mean())
            trials.append((step_size, level, float(path.energy.nan_to_num(0.0, 0.0).max())))
        best = max(level for _, level, _ in trials)
        step_size, _, energy = next(trial for trial in trials if trial[1] >= best - 1)
        self.annealer.lift.copy_(lift)
        return step_size / 2, energy

    @torch.enable_grad()
    def _require_second_derivatives(self, target: Target, family: Family, batch: Batch, noise: Noise) -> None:
        bound = self.bound(
            target, family, batch, self.noise_for(1, target, family, count_rows(batch), noise)
        )[0]
        try:
            torch.autograd.grad(bound.sum(), self.annealer.log_mass)
        except RuntimeError as error:
            raise InclusiveVIError(
                f"{type(self).__name__} needs the model's second derivatives, and torch said: "
                f"{str(error).splitlines()[0][:200]} Use MSC, or ELBO with a batch_size for a large table."
            ) from error

    def trajectories(self, target: Target, family: Family, rows: Rows, count: int, noise: Noise) -> Path:
        """Independent trajectories of shared latents."""
        raise NotImplementedError

    def guide_rows(self, target: Target) -> int:
        """How many rows steer one step."""
        return target.schema.rows

    def draw(
        self, target: Target, family: Family, rows: Rows, count: int, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        most = min(_MOST_DRAWS_PER_CALL, max(8, _TERMS_PER_CALL // max(self.guide_rows(target), 1)))
        # Even drawing takes gradients, which Lightning's inference mode would forbid.
        with torch.inference_mode(False), torch.no_grad():
            pieces = [
                self.settled(self.trajectories(target, family, rows, min(most, count - done), noise))
                for done in range(0, count, most)
            ]
        points, log_proposal = zip(*pieces, strict=True)
        return torch.cat(points), torch.cat(log_proposal)

    def settled(self, path: Path) -> tuple[Tensor, Tensor]:
        """End points and their log proposal terms. A diverged one stays at its start, with no weight."""
        lost = self.annealer.diverged(path) | ~path.log_proposal.isfinite()
        return torch.where(lost[..., None], path.start, path.end), path.log_proposal.masked_fill(
            lost, math.inf
        )

    def require_rows(self, target: Target, rows: Rows) -> None:
        if rows.count != target.schema.rows:
            raise InclusiveVIError(
                f"{type(self).__name__} steers its draws by the training rows: load with "
                "ivi.load(path, data=...). SLDAIS needs no data to draw."
            )

    def require_shared_rows(self, target: Target) -> None:
        """For the kinds that estimate the likelihood of shared latents from some of the rows."""
        self.refuse_structures(target)
        if target.structure.amortised or not target.schema.rows:
            raise InclusiveVIError(
                f"{type(self).__name__} is for latents that all rows of an ivi.Model's data share. "
                "Use DAIS for a bare log density or for per-row latents."
            )
