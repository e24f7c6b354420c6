"""Reweighted wake-sleep (Bornschein and Bengio, 2015)."""

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Shapes, State
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.importance import Terms
from inclusive_vi.objectives.objective import Step
from inclusive_vi.objectives.snis import SNIS


class RWS(SNIS):
    """Three gradients in each update.

    Wake-theta: the model's parameters climb the importance-weighted bound. Wake-phi: q climbs the weighted
    score of its own draws. Sleep-phi: q climbs its score at latents and rows that the model simulates.

    Args:
        draws: Draws in an update. By default 256, or 10 for each row where latents are per-row.
        wake: Whether q takes the wake gradient. The model's parameters always take theirs.
        sleep: Whether q takes the sleep gradient. By default it does where it can: the model defines
            `simulate`, and either its latents are per-row or it has no data.
        control_variate: Subtract the mean score in the wake gradient, which leaves its expectation as it is.
        batch_size: Rows in an update. Exact for per-row latents, where the default is 128.
        subset_average: Allow minibatches of shared latents, which fit a perturbed posterior.
    """

    def __init__(
        self,
        *,
        draws: int | None = None,
        wake: bool = True,
        sleep: bool | None = None,
        control_variate: bool = True,
        batch_size: int | None = None,
        subset_average: bool = False,
    ) -> None:
        super().__init__(
            draws=draws, control_variate=control_variate, batch_size=batch_size, subset_average=subset_average
        )
        if not wake and sleep is False:
            raise InclusiveVIError("With neither wake nor sleep, RWS would never train q. Turn one on.")
        self.wake, self.chosen_sleep = wake, sleep

    def setup(self, target: Target, family: Family) -> None:
        super().setup(target, family)
        obstacle = _obstacle_to_sleep(target)
        self.sleep = not (obstacle and self.wake) if self.chosen_sleep is None else self.chosen_sleep
        loaded_without_code = isinstance(target.model, LogDensity) and target.model.function is None
        if self.sleep and obstacle and not loaded_without_code:
            raise InclusiveVIError(f"RWS cannot make sleep updates: {obstacle}")

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        shapes = super().noise_shapes(target, family, rows)
        if self.sleep:
            dreams = () if target.row_axis(rows) else (self.draws,)
            shapes["dream"] = (*dreams, *target.model.simulation_noise_shape(rows))
        return shapes

    def terms(self, q: Density, points: Tensor, log_q: Tensor, weights: Weights) -> Terms:
        return super().terms(q, points, log_q, weights) if self.wake else Terms(log_q.new_zeros(()))

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        return self.with_sleep(
            super().forward(target, family, state, batch, noise), target, family, batch, noise
        )

    def with_sleep(self, step: Step, target: Target, family: Family, batch: Batch, noise: State) -> Step:
        if not self.sleep:
            return step
        points, dreamt = _dream(target, batch, noise["dream"])
        # A draw on the edge of its support has no unconstrained image.
        usable = points.isfinite().all(-1)
        log_q = family(dreamt).log_prob(torch.where(usable[..., None], points, 0.0))
        loss = -(usable * log_q).mean()
        return Step(step.loss + loss, step.state, step.statistics | {"sleep_loss": loss.detach()})


def _obstacle_to_sleep(target: Target) -> str | None:
    if target.shared_space.latents and target.has_likelihood and target.schema.rows:
        return (
            "a q of shared latents does not read the data, so simulated data would pull it to the prior. "
            "Sleep is for per-row latents with an encoder; use wake=True and sleep=False."
        )
    if not target.model.defines("simulate"):
        return (
            f"{type(target.model).__name__} cannot simulate. Define simulate and "
            "simulation_noise_shape on it, or use wake=True and sleep=False."
        )
    return None


@torch.no_grad()
def _dream(target: Target, batch: Batch, noise: Tensor) -> tuple[Tensor, Batch]:
    """Points from the model itself, and the rows that go with them."""
    if target.shared_space.latents:

        def one_point(given: Values) -> Tensor:
            return target.space.unconstrain(target.model.simulate(given["noise"], batch)[0])

        return target.map(one_point, {"noise": noise}, noise.shape[:1]), batch
    with validation(False):
        latents, rows = target.model.simulate(noise, batch)
    return target.space.unconstrain(latents).to(noise.dtype), batch | rows
