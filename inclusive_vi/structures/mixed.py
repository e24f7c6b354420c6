"""The posterior of shared latents together with per-row ones."""

import copy
from collections.abc import Callable
from dataclasses import replace
from math import ceil, nan
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.checks.verdict import Diagnostics
from inclusive_vi.correction.chain_checks import check_chains, own_draw_problems
from inclusive_vi.correction.corrector import Corrected
from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.estimators.chains import CHAINS, independent_chains, uncorrected_chains
from inclusive_vi.estimators.evidence import PARETO_LIMIT, UNKNOWN, importance_evidence
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.row_integrals import RowDensity, conditional, evaluations, weighted_nodes
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import count_rows, reject_non_finite
from inclusive_vi.objectives.annealed.semi_dais import SemiDAIS
from inclusive_vi.posterior.fit import Preview
from inclusive_vi.posterior.prediction import outcome_means
from inclusive_vi.randomness import Noise, choose
from inclusive_vi.structures.shared import SharedFit

# Budgets are counted, not timed, so that a seed gives the same answer on every machine.
_TRIAL_TERMS, _WEIGHED_TERMS = 10**8, 10**9  # draws x rows x evaluations
_LEAST_EFFECTIVE_SHARE = 0.05
_FEWEST_DRAWS, _MOST_DRAWS, _OWN_DRAWS = 4 * CHAINS, 12_800, 4096
_BOUND_TERMS, _TERMS_PER_CALL = 10**6, 2**13  # draws x rows
_PREVIEW_DRAWS = 32
_NOT_CHECKED = (
    "The checks cover the shared latents near the fitted approximation. Their far tails were not probed, and "
    "each row's own latents are taken to have one mode."
)


class MixedFit(SharedFit):
    """`sample` and `summary` give the shared latents, and `sample_rows` adds those of chosen rows.

    Each row's latents are integrated out by an unbiased estimate, so independent Metropolis on the shared
    ones is exact (the pseudo-marginal method of Andrieu and Roberts, 2009).
    """

    chunk_rows, predictive_count = 256, 400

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

    @torch.no_grad()
    def score_rows(self, batch: Batch) -> tuple[Tensor, Tensor | None] | None:
        noise = self.noise("held out")
        shared = self._predictive_draws if self.results else self._own_draws(_PREVIEW_DRAWS, noise)
        density = Weights(self._log_likelihood(shared, batch, noise)).log_mean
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

    def _log_likelihood(self, shared: Tensor, batch: Batch, noise: Noise) -> Tensor:
        """Of each row, with its own latents integrated out: (draws, rows)."""

        def integrate(piece: Tensor, batch: Batch) -> Tensor:
            return weighted_nodes(*conditional(self.target, piece, batch), noise)[1].logsumexp(0)

        return _in_pieces(integrate, shared, batch)

    def _weigh(
        self, count: int, terms: Callable[[Tensor, Batch], Tensor], noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """Draws of the family, and their log weights if `terms` gives each row's log likelihood."""
        family = self.approximation.family
        points, log_q = family().draw(noise.normal((count, family.noise_size)))
        total = self.target.log_prior(points) - log_q
        for batch in self.dataset.train.chunks(self.chunk_rows):
            total = total + terms(points, batch).sum(-1)
        return points, reject_non_finite(total)

    def _propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        whole = CHAINS * ceil(count / CHAINS)
        return self._weigh(whole, lambda points, batch: self._log_likelihood(points, batch, noise), noise)

    def _sample(self, count: int, correct: bool, noise: Noise) -> Values:
        pool = self.chains.draws.flatten(0, 1)
        if correct and self.chains.method == "imh" and count > len(pool) and self.can_evaluate:
            more = independent_chains(*self._propose(count - len(pool), noise), noise).draws.flatten(0, 1)
            pool = torch.cat([pool, more])
            return self.target.space.constrain(pool[noise.permutation(len(pool))[:count]])
        return super()._sample(count, correct, noise)

    def _bound(self, noise: Noise) -> dict[str, Any]:
        """The bound that was trained, on all rows."""

        def anneal(piece: Tensor, batch: Batch) -> Tensor:
            return self._anneal(piece, batch, noise)[0]

        count = min(1024, max(4, _BOUND_TERMS // self.dataset.train.count))
        bounds = self._weigh(count, lambda points, batch: _in_pieces(anneal, points, batch), noise)[1]
        return {
            "lower": float(bounds.mean()),
            "lower_error": float(bounds.std().nan_to_num(0.0)) / count**0.5,
        }

    def _correct(self) -> Corrected:
        noise, space = self.noise("correction"), self.target.space
        bound = self._bound(noise)
        terms = self.dataset.train.count * evaluations(self.target.row_space.size)
        count = min(_MOST_DRAWS, _WEIGHED_TERMS // terms)
        own = uncorrected_chains(self._own_draws(_OWN_DRAWS, noise))
        if count < _FEWEST_DRAWS:
            message = "The table has too many rows to weigh draws on: these are uncorrected and unchecked."
            return Corrected(own, replace(UNKNOWN, **bound), Diagnostics(False, nan, nan, [message]))
        points, log_weights = self._propose(min(count, max(_FEWEST_DRAWS, _TRIAL_TERMS // terms)), noise)
        if not log_weights.isfinite().any():
            raise InclusiveVIError(
                "The log density was NaN or infinite at every draw from the fitted approximation. "
                "Check that each latent has its support, and lower learning_rate."
            )
        # Few draws flatter uneven weights, so more would not mend those that fail already.
        if len(points) < count and _even_enough(log_weights):
            more, more_weights = self._propose(count - len(points), noise)
            points, log_weights = torch.cat([points, more]), torch.cat([log_weights, more_weights])
        chains = independent_chains(points, log_weights, noise)
        check, tail = check_chains(chains, space), float(pareto_k(log_weights))
        acceptance = float(chains.acceptance.mean())
        problems, notes = check.problems, [_NOT_CHECKED]
        if not ((tail < PARETO_LIMIT and _even_enough(log_weights)) or Weights(log_weights).nearly_flat):
            problems, chains = [_poor_weights(tail, log_weights)], own
        elif self.correction == "none":
            problems, chains = problems or own_draw_problems(own, chains, space), own
        if self.approximation.other_modes:
            problems.append("The warm start found another mode of like height, which these draws leave out.")
        if problems and count <= len(points) < _MOST_DRAWS:
            notes.insert(0, f"Only {len(points):,} draws could be weighed on this many rows.")
        if self.correction == "hmc":
            notes.append(
                "HMC cannot correct a model with per-row latents, so independent Metropolis was used."
            )
        evidence = importance_evidence(log_weights)
        evidence = replace(evidence, reliable=evidence.reliable and not problems, **bound)
        diagnostics = Diagnostics(
            not problems,
            tail,
            acceptance,
            problems + notes,
            chains.method,
            ess=check.ess,
            r_hat=check.r_hat,
            modes=1 + len(self.approximation.other_modes),
        )
        return Corrected(chains, evidence, diagnostics)


def _even_enough(log_weights: Tensor) -> bool:
    return bool(Weights(log_weights).effective_size >= _LEAST_EFFECTIVE_SHARE * len(log_weights))


def _poor_weights(tail: float, log_weights: Tensor) -> str:
    count, effective = len(log_weights), float(Weights(log_weights).effective_size)
    return (
        f"The weights are too uneven to correct by (k-hat {tail:.2f}; {count:,} draws are worth "
        f"{effective:,.0f}), so these are the family's own draws. Try more updates, a larger batch_size or a "
        "richer family, or integrate the per-row latents out in the model."
    )


def _in_pieces(function: Callable[[Tensor, Batch], Tensor], shared: Tensor, batch: Batch) -> Tensor:
    size = max(1, _TERMS_PER_CALL // count_rows(batch))
    return torch.cat([function(piece, batch) for piece in shared.split(size)])


def _resample(density: RowDensity, origin: Tensor, noise: Noise) -> Tensor:
    points, log_weights = weighted_nodes(density, origin, noise)
    index = choose(log_weights, noise.normal(origin.shape[:-1]))
    return points.take_along_dim(index[None, ..., None], 0)[0]
