"""The posterior of shared latents together with per-row ones."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.estimators.chains import CHAINS
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.row_integrals import (
    TERMS_PER_CALL,
    Integrated,
    RowDensity,
    conditional,
    evaluations,
    weighted_nodes,
)
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import FullDensity, Target, count_rows, reject_non_finite
from inclusive_vi.objectives.annealed.semi_dais import SemiDAIS
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.fit import Preview
from inclusive_vi.posterior.prediction import outcome_means
from inclusive_vi.randomness import Noise, choose
from inclusive_vi.sampling.budget import Budget
from inclusive_vi.structures.shared import SharedFit
from inclusive_vi.structures.shared_ladder import Corrected, corrected
from inclusive_vi.structures.shared_problem import SharedProblem

# Budgets are counted, not timed, so that a seed gives the same answer on every machine.
_TRIAL_TERMS, _WEIGHED_TERMS = 10**8, 10**9  # draws x rows x evaluations
_FEWEST_DRAWS, _MOST_DRAWS = 4 * CHAINS, 12_800
_BOUND_TERMS = 10**6  # draws x rows
_PREVIEW_DRAWS, _ROWS_AT_ONCE = 32, 256


class MarginalProblem(SharedProblem):
    """The shared latents' posterior. Each row's own are integrated out: by an unbiased estimate for the weights,
    which makes independent Metropolis exact (Andrieu and Roberts, 2009), and by quadrature for the checks."""

    exempt = {"row_modes": "each row's own latents are taken to have one mode"}  # noqa: RUF012

    def __init__(self, approximation: Approximation, rows: Rows, settled: bool) -> None:
        integrated = Integrated(approximation.target, 1.0)
        integrated.compiles = False
        super().__init__(approximation, FullDensity(integrated, rows), settled)
        self.first_rows = rows.take(slice(0, _ROWS_AT_ONCE))

    def weigh(
        self, count: int, terms: Callable[[Tensor, Batch], Tensor], noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """Draws of the family, and their log weights if `terms` gives each row's log likelihood."""
        points, log_q = self.q.draw(noise.normal((count, self.noise_size)))
        total = self.target.log_prior(points) - log_q
        for batch in self.density.rows.chunks(_ROWS_AT_ONCE):
            total = total + _in_pieces(terms, points, batch).sum(-1)
        return points[:, None], reject_non_finite(total)[:, None]

    def propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        return self.weigh(count, partial(_log_likelihood, self.target, noise), noise)

    def budget(self, for_hmc: bool = False) -> Budget:
        terms = self.density.rows.count * evaluations(self.target.row_space.size)
        most = min(_MOST_DRAWS, _WEIGHED_TERMS // terms)
        return Budget(most, min(most, max(_FEWEST_DRAWS, _TRIAL_TERMS // terms)), most, 0, 0, 0)

    def obstacle_to_hmc(self) -> str:
        return "the rows have latents of their own"

    def _evaluate(self, z: Values) -> None:
        space = self.target.row_space  # any value inside their supports will do for the rows' latents
        z = z | space.constrain(
            self.approximation.noise().normal((count_rows(self.first_rows), space.size)).zero_()
        )
        self.target.model.log_row_prior(z, self.first_rows)
        super()._evaluate(z)


class MixedFit(SharedFit):
    """`sample` and `summary` give the shared latents, and `sample_rows` adds those of chosen rows."""

    chunk_rows, predictive_count, term_cost = _ROWS_AT_ONCE, 400, 400

    @torch.no_grad()
    def sample_rows(
        self, new_data: Any = None, count: int = 1000, *, correct: bool = True, seed: int | None = None
    ) -> Values:
        """Joint draws of the shared latents, (count, *shape), and of the rows' own, (count, rows, *shape).

        Args:
            new_data: Rows with their observations. By default the training rows.
            count: How many.
            correct: False gives the ends of Semi-DAIS's trajectories; True resamples weighted points.
            seed: The same seed gives the same draws.
        """
        require_at_least(1, count=count)
        correct = bool(correct) and correct != "none"  # as in `sample`
        if new_data is None and not self.has_data:
            raise InclusiveVIError("sample_rows needs rows: pass them, or use ivi.load(path, data=...).")
        if new_data is None:
            batches = self.dataset.train.chunks(self.chunk_rows)
        else:
            batches = (batch for _, batch in self._new_batches(new_data))
        noise = self._request_noise(seed, "rows")
        values = self._sample(count, correct, noise)
        shared = self.target.space.unconstrain(values)

        def draw(piece: Tensor, batch: Batch) -> Tensor:
            if self.model.observed in self.target.schema.shapes and self.model.observed not in batch:
                raise InclusiveVIError("sample_rows needs the rows' observations. Without them, use predict.")
            if correct:
                return _resample(*conditional(self.target, piece, batch), noise)
            return self._objective.settled(self._anneal(piece, batch, noise)[1])[0]

        points = torch.cat([_in_pieces(draw, shared, batch) for batch in batches], 1)
        return values | self.target.row_space.constrain(points)

    @torch.no_grad()
    def preview(self) -> Preview:
        space = self.target.space
        values = space.flatten(self._own_draws(256, self.noise("glance")))
        return Preview(histograms=dict(zip(space.names[:24], values.mT, strict=False)))

    def row_log_likelihood(self, shared: Tensor, batch: Batch, noise: Noise) -> Tensor:
        return _in_pieces(partial(_log_likelihood, self.target, noise), shared, batch)

    @torch.no_grad()
    def score_rows(self, batch: Batch) -> tuple[Tensor, Tensor | None] | None:
        noise = self.noise("held out")
        shared = self._predictive_draws if self.results else self._own_draws(_PREVIEW_DRAWS, noise)
        density = Weights(self.row_log_likelihood(shared, batch, noise)).log_mean
        if not self.model.defines("predictive"):
            return density, None
        return density, outcome_means(*self.for_rows(shared, batch, noise), batch)[0].mean(0)

    def for_rows(self, shared: Tensor, batch: Batch, noise: Noise) -> tuple[Any, Tensor]:
        """A target that takes the rows' latents for shared ones, and points with those from their prior."""
        target, space, rows = self.target, self.target.row_space, count_rows(batch)

        def from_prior(piece: Tensor, batch: Batch) -> Tensor:
            def prior(points: Tensor) -> Tensor:
                values, log_jacobian = space.constrain_with_jacobian(points)
                values |= target.space.constrain(piece.expand(*points.shape[:-2], -1))
                terms = target.map(lambda z: self.model.log_row_prior(z, batch), values, points.shape[:-2])
                return terms + log_jacobian

            return _resample(prior, piece.new_zeros((len(piece), rows, space.size)), noise)

        drawn = _in_pieces(from_prior, shared, batch)
        widened = copy.copy(target)
        stacked = {
            name: Latent((rows, *latent.shape), latent.support) for name, latent in space.latents.items()
        }
        widened.shared_space = Space(target.space.latents | stacked)
        return widened, torch.cat(
            [shared, *(drawn[..., part].flatten(1) for part in space.slices.values())], 1
        )

    @property
    def _objective(self) -> SemiDAIS:
        objective = self.approximation.objective
        if not isinstance(objective, SemiDAIS):
            raise InclusiveVIError("Per-row latents together with shared ones need the SemiDAIS objective.")
        return objective

    def _anneal(self, shared: Tensor, batch: Batch, noise: Noise) -> Any:
        objective, family = self._objective, self.approximation.family
        with torch.inference_mode(False), torch.no_grad():
            shared, batch = shared.clone(), {name: tensor.clone() for name, tensor in batch.items()}
            drawn = objective.noise_for(len(shared), self.target, family, count_rows(batch), noise)
            return objective.anneal_rows(self.target, shared, batch, drawn)

    def _problem(self) -> MarginalProblem:
        return MarginalProblem(self.approximation, self.dataset.train, self.record.converged)

    def _bound(self, problem: MarginalProblem, noise: Noise) -> dict[str, Any]:
        """The bound that was trained, on all rows."""
        count = min(1024, max(4, _BOUND_TERMS // self.dataset.train.count))
        bounds = problem.weigh(count, lambda piece, batch: self._anneal(piece, batch, noise)[0], noise)[1]
        return {
            "lower": float(bounds.mean()),
            "lower_error": float(bounds.std().nan_to_num(0.0)) / count**0.5,
        }

    def _correct(self) -> Corrected:
        problem, noise = self._problem(), self.noise("correction")
        if problem.budget().most_draws < _FEWEST_DRAWS:
            found = self._unchecked(
                "The table has too many rows to weigh draws on: these are uncorrected and unchecked."
            )
        else:
            found = corrected(problem, "auto" if self.correction == "hmc" else self.correction, noise)
        return found._replace(evidence=replace(found.evidence, **self._bound(problem, noise)))


def _log_likelihood(target: Target, noise: Noise, shared: Tensor, batch: Batch) -> Tensor:
    """Of each row, with its own latents integrated out: (draws, rows)."""
    return weighted_nodes(*conditional(target, shared, batch), noise)[1].logsumexp(0)


def _in_pieces(function: Callable[[Tensor, Batch], Tensor], shared: Tensor, batch: Batch) -> Tensor:
    size = max(1, TERMS_PER_CALL // count_rows(batch))
    return torch.cat([function(piece, batch) for piece in shared.split(size)])


def _resample(density: RowDensity, origin: Tensor, noise: Noise) -> Tensor:
    points, log_weights = weighted_nodes(density, origin, noise)
    index = choose(log_weights, noise.normal(origin.shape[:-1]))
    return points.take_along_dim(index[None, ..., None], 0)[0]
