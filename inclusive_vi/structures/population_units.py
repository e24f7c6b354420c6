"""The units of a population, given draws of its shared latents: the per-row ladder, then a few exact moves."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from inclusive_vi.errors import warn
from inclusive_vi.families.density import Density
from inclusive_vi.families.row_integrals import conditional
from inclusive_vi.kernels.cis import CIS
from inclusive_vi.modelling.model_checks import has_outputs
from inclusive_vi.modelling.population_views import LARGE_POPULATION, GivenShared, Joint, joined
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.outputs import output_columns
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.answers import Answers
from inclusive_vi.sampling.importance import Importance
from inclusive_vi.structures.adapted_proposal import Adapted
from inclusive_vi.structures.per_row import PerRowFit, _Request
from inclusive_vi.structures.unit_problem import row_width
from inclusive_vi.transport.reference import fit_reference

_TERMS_PER_CALL, _PROPOSALS = 2**21, 5
_FEWEST_DRAWS, _DRAWS_FOR_MOMENTS = 256, 2048


class UnitParts(Approximation):
    """What the per-row ladder needs of a population's approximation. `plain` takes the encoder as it is."""

    target: GivenShared

    def __init__(self, parts: Approximation, shared: Tensor, noise: Noise, plain: bool = False) -> None:
        nn.Module.__init__(self)
        self.target, self.objective, self.dtype = (
            GivenShared(parts.target, shared, noise),
            parts.objective,
            parts.dtype,
        )
        encoder = getattr(parts.objective, "encoder", None)
        self.family = (
            encoder
            if encoder and (plain or self.target.space.discrete)
            else Adapted(self.target, encoder, noise)
        )

    @property
    def device(self) -> torch.device:
        return self.target.device


def moved(
    density: Callable[[Tensor], Tensor], points: Tensor, q: Density, width: int, proposals: int, noise: Noise
) -> Tensor:
    """One step of conditional importance sampling for each row of each draw: (draws, rows, size)."""
    kernel = CIS(proposals=proposals, chains=len(points))
    shapes = kernel.noise_shapes((points.shape[1],), points.shape[2], width)
    drawn = {name: noise.normal(shape) for name, shape in shapes.items()}
    return kernel.step({"position": points}, density, q, drawn)[0]["position"]


class _UnitRequest(_Request):
    """The ladder answers for a unit and the shared latents together, in which a training unit would count twice.
    So each of its draws then moves to the posterior given one draw of the shared latents."""

    def __init__(self, fit: PerRowFit, draws: int, correct: Any, proposals: int | None) -> None:
        super().__init__(fit, draws, correct, proposals)
        self.small, self.asked = fit.target.schema.rows < LARGE_POPULATION, draws
        self.shared: Tensor | None = None
        if self.correct != "none" and (draws or self.small):
            most = max(draws, min(_DRAWS_FOR_MOMENTS if self.small else _FEWEST_DRAWS, proposals or 2**20))
            policy = self.policy  # the further draws are for the moves, and ask no more of the ladder
            super().__init__(fit, most, correct, proposals)
            self.policy = policy

    @torch.no_grad()
    def __call__(self, batch: Batch, noise: Noise) -> Answers:
        parts = self.fit.approximation
        assert isinstance(parts, UnitParts)
        found, target = super().__call__(batch, noise), parts.target
        if self.correct == "none" or not self.draws:
            return found
        shared = target.shared if self.shared is None else self.shared
        points = found.points.transpose(0, 1)
        shared, q = shared[torch.arange(len(points)) % len(shared)], fit_reference(target.space, points)
        size = max(1, _TERMS_PER_CALL // (_PROPOSALS * count_rows(batch) * row_width(target)))
        move = partial(moved, q=q, width=target.space.size, proposals=_PROPOSALS, noise=noise)
        for _ in range(2 if self.small else 1):
            pairs = zip(shared.split(size), points.split(size), strict=True)
            points = torch.cat([move(conditional(target.whole, top, batch)[0], own) for top, own in pairs])
        if self.small:
            sd, mean = torch.std_mean(target.space.flatten(points), 0)
            found = found._replace(mean=mean, sd=sd)
        return found._replace(points=points[: self.asked].transpose(0, 1))


class Units(PerRowFit):
    """`shared` are draws of the population's shared latents, (draws, size)."""

    chunk_rows = 256
    approximation: UnitParts

    def __init__(self, fit: Fit, shared: Tensor, noise: Noise, plain: bool = False) -> None:
        parts = UnitParts(fit.approximation, shared, noise, plain)
        super().__init__(parts, fit.dataset, fit.record, fit.seed, fit.correction)

    def _request(self, draws: int, correct: Any, proposals: int | None) -> _UnitRequest:
        return _UnitRequest(self, draws, correct, proposals)

    @property
    def _has_outputs(self) -> bool:
        return has_outputs(self.approximation.target.whole)

    def _outputs(self, points: Tensor, batch: Batch) -> dict[str, Any]:
        target = self.approximation.target
        shared = target.shared[torch.arange(len(points)) % len(target.shared)]
        joint = Joint(target.whole, points.shape[1])
        return output_columns(target.whole, joint, joined(shared, points), batch)  # type: ignore[arg-type]

    def given(
        self, shared: Tensor, batches: Iterable[Batch], correct: str, proposals: int | None, noise: Noise
    ) -> Tensor:
        """A draw for each of these shared points: (points, rows, size)."""
        request = self._request(len(shared), correct, proposals)
        request.shared = shared
        pieces = [request(batch, noise) for batch in batches]
        flagged = torch.cat([found.flagged for found in pieces])
        if flagged.any() and correct != "none":
            warn(
                f"The draws of {int(flagged.sum()):,} of {len(flagged):,} rows are unreliable; predict flags them."
            )
        return torch.cat([found.points for found in pieces]).transpose(0, 1)

    def annealed(self, batch: Batch, draws: int, noise: Noise) -> Answers:
        """From the prior, and so owing nothing to the encoder."""
        request = self._request(draws, "auto", None)
        request.loses_mass = request.searched = True
        request.policy = replace(request.policy, aimed_error=0.05, largest_error=0.08, aimed_draws=0)
        return request(batch, noise)

    def log_evidence(self, batch: Batch, proposals: float, noise: Noise) -> Tensor:
        return self._unchecked_answers(batch, [Importance(round(proposals))], 0, noise).log_evidence
