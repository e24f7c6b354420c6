"""The posterior of a population: shared latents, and units with latents of their own."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.draws import ChainDraws, Draws
from inclusive_vi.checks.far_mass import far_mass
from inclusive_vi.checks.finding import Finding
from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.estimators.chains import Chains
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.row_integrals import by_quadrature, conditional, log_marginals
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.annealed.semi_dais import SemiDAIS
from inclusive_vi.posterior.fit import Preview
from inclusive_vi.posterior.prediction import outcome_means
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.structures.joint_problem import KEPT_COORDINATES, STARTS, JointProblem, obstacle_to_joint
from inclusive_vi.structures.marginal_problem import ROWS_AT_ONCE, MarginalProblem, in_pieces, resampled
from inclusive_vi.structures.population_units import Units
from inclusive_vi.structures.shared import SharedFit
from inclusive_vi.structures.shared_ladder import Corrected, corrected, more_draws

if TYPE_CHECKING:
    import pandas as pd

_BOUND_TERMS = 10**6  # draws x rows
_PREVIEW_DRAWS, _SHARED_DRAWS = 32, 2048
_CHECKED_UNITS, _CHECKED_COORDINATES, _CHECKED_DRAWS = 24, 64, 2048
# Of a unit's posterior: the share that lies beyond all draws, and the largest gap between two distribution functions.
_MOST_BEYOND, _LARGEST_GAP = 0.02, 0.12


class MixedFit(SharedFit):
    """`sample` and `summary` give the shared latents. `sample_rows`, `predict` and `score` answer for units."""

    chunk_rows, predictive_count, term_cost = ROWS_AT_ONCE, 400, 400

    @torch.no_grad()
    def sample_rows(
        self,
        new_data: Any = None,
        count: int = 1000,
        *,
        correct: bool | str = True,
        seed: int | None = None,
        proposals: int | None = None,
    ) -> Values:
        """Joint draws of the shared latents, (count, *shape), and of the rows' own, (count, rows, *shape).

        Args:
            new_data: Rows with their observations. By default the training rows.
            count: How many.
            correct: As for `predict`. True is "auto". False gives the encoder's draws, or the ends of Semi-DAIS's
                trajectories.
            seed: The same seed gives the same draws.
            proposals: As for `predict`.
        """
        require_at_least(1, count=count)
        method = correct if isinstance(correct, str) else "auto" if correct else "none"
        if new_data is None and not self.has_data:
            raise InclusiveVIError("sample_rows needs rows: pass them, or use ivi.load(path, data=...).")
        noise, space = self._request_noise(seed, "rows"), self.target.space
        kept = self.analysed.get("unit_draws") if new_data is None and method == "auto" else None
        if kept is not None and count <= len(kept):
            index = noise.permutation(len(kept))[:count]
            shared, points = self.chains.points.flatten(0, 1)[index], kept[index]
            return space.constrain(shared) | self.target.row_space.constrain(points)
        values = self._sample(count, not (plain := method == "none"), noise)
        shared = space.unconstrain(values)
        units = Units(self, shared if plain else self.some_draws(_SHARED_DRAWS), noise, plain)
        batches = self.dataset.train.chunks(self.chunk_rows)
        if new_data is not None:
            batches = (batch for _, batch in units._new_batches(new_data))
        if plain and isinstance(objective := self.approximation.objective, SemiDAIS):

            def ends(piece: Tensor, batch: Batch) -> Tensor:
                return objective.settled(self._anneal(objective, piece, batch, noise)[1])[0]

            points = torch.cat([in_pieces(ends, shared, batch) for batch in batches], 1)
        else:
            points = units.given(shared, batches, method, proposals, noise)
        return values | self.target.row_space.constrain(points)

    def predict_chunks(self, new_data: Any = None, **options: Any) -> Iterator[pd.DataFrame]:
        """The units' own latents if `correct` is given or, after MSC, by default where they have observations."""
        encodes = not isinstance(self.approximation.objective, SemiDAIS)
        by_default = encodes and new_data is not None and options.keys() <= {"draws", "proposals"}
        if "correct" in options or (
            by_default and self.model.observed in next(self._new_batches(new_data))[1]
        ):
            units = self._units("predict", options.get("correct", "auto") in ("none", False, None))
            return units.predict_chunks(new_data, **{"correct": "auto"} | options)
        return super().predict_chunks(new_data, **options)

    def score_chunks(self, new_data: Any) -> Iterator[pd.DataFrame]:
        return self._units("score").score_chunks(new_data)

    def _units(self, purpose: str, plain: bool = False) -> Units:
        return Units(self, self.some_draws(_SHARED_DRAWS), self.noise(purpose, "shared"), plain)

    @torch.no_grad()
    def preview(self) -> Preview:
        space = self.target.space
        values = space.flatten(self._own_draws(256, self.noise("glance")))
        return Preview(histograms=dict(zip(space.names[:24], values.mT, strict=False)))

    def row_log_likelihood(self, shared: Tensor, batch: Batch, noise: Noise) -> Tensor:
        return in_pieces(partial(log_marginals, self.target, noise=noise), shared, batch)

    @torch.no_grad()
    def score_rows(self, batch: Batch) -> tuple[Tensor, Tensor | None] | None:
        noise = self.noise("held out")
        shared = self._predictive_draws if self.results else self._own_draws(_PREVIEW_DRAWS, noise)
        if by_quadrature(self.target):
            density = Weights(self.row_log_likelihood(shared, batch, noise)).log_mean
        else:
            density = Units(self, shared, noise, not self.results).log_evidence(
                batch, 64 * len(shared) ** 0.5, noise
            )
        if not self.model.defines("predictive") or self.target.schema.padded:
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

            return resampled(space, prior, piece.new_zeros((len(piece), rows, space.size)), noise)

        drawn = in_pieces(from_prior, shared, batch)
        widened = copy.copy(target)
        stacked = {
            name: Latent((rows, *latent.shape), latent.support) for name, latent in space.latents.items()
        }
        widened.shared_space = Space(target.space.latents | stacked)
        return widened, torch.cat(
            [shared, *(drawn[..., part].flatten(1) for part in space.slices.values())], 1
        )

    def _anneal(self, objective: SemiDAIS, shared: Tensor, batch: Batch, noise: Noise) -> Any:
        family = self.approximation.family
        with torch.inference_mode(False), torch.no_grad():
            shared, batch = shared.clone(), {name: tensor.clone() for name, tensor in batch.items()}
            drawn = objective.noise_for(len(shared), self.target, family, count_rows(batch), noise)
            return objective.anneal_rows(self.target, shared, batch, drawn)

    def _problem(self) -> MarginalProblem:
        return MarginalProblem(self.approximation, self.dataset.train, self.record.converged)

    def _joint(self, shared: Tensor, noise: Noise) -> JointProblem:
        return JointProblem(self.approximation, self.dataset.train, self.record.converged, shared, noise)

    def _fingerprint(self, chains: Chains) -> Tensor:
        if isinstance(self.approximation.objective, SemiDAIS):
            return super()._fingerprint(chains)
        shared = chains.draws[-1, :2]  # an integral could cost a decoder hundreds of passes
        parts = (
            conditional(self.target, shared, batch) for batch in self.dataset.train.chunks(self.chunk_rows)
        )
        return self.target.log_prior(shared) + sum(
            at(origin).nan_to_num(0, 0, 0).sum(-1) for at, origin in parts
        )

    def _more_draws(self, count: int, noise: Noise) -> Tensor:
        if self.chains.method != "hmc":
            return super()._more_draws(count, noise)
        joint, pieces = self._joint(self.some_draws(STARTS), noise), list[Tensor]()
        chains, most = (
            replace(self.chains, points=joint.starts.unflatten(0, (4, -1))),
            joint.budget().capacity,
        )
        while (left := count - sum(map(len, pieces))) > 0:
            pieces.append(joint.target.split(more_draws(joint, chains, min(left, most), noise))[0].clone())
        return torch.cat(pieces)

    def _analyse(self) -> dict[str, Any]:
        self._kept: dict[str, Tensor] = {}
        return super()._analyse() | self._kept

    def _correct(self) -> Corrected:
        marginal, noise, found = self._problem(), self.noise("correction"), None
        obstacle = obstacle_to_joint(self.target)
        jointly = self.correction in ("auto", "hmc") and not obstacle
        if marginal.affordable and (
            not jointly or (self.correction == "auto" and by_quadrature(self.target))
        ):
            method = "auto" if self.correction == "hmc" else self.correction
            found = corrected(marginal, method, noise, further=[self.row_modes])
        if jointly and not (
            found and (found.diagnostics.trusted or not marginal.settled or progress.cut_short())
        ):
            joint = self._joint(self._own_draws(STARTS, noise), noise)
            found = corrected(joint, "hmc", noise, joint.rungs(), [self.row_modes, self.marginal_far_mass])
            shared, own = joint.target.split(found.chains.points)
            found = found._replace(chains=replace(found.chains, points=shared.clone()))
            if joint.target.space.size <= KEPT_COORDINATES:
                self._kept["unit_draws"] = own.flatten(0, 1).clone()
        found = found or self._unchecked(
            "The table has too many rows to weigh draws on, so these are uncorrected and unchecked. "
            + (f"HMC could not take over: {obstacle}." if obstacle else "Set correction to 'auto'.")
        )
        return found._replace(evidence=replace(found.evidence, **self._bound(marginal, noise)))

    def _bound(self, problem: MarginalProblem, noise: Noise) -> dict[str, Any]:
        """The bound that Semi-DAIS trained, on all rows."""
        if not isinstance(objective := self.approximation.objective, SemiDAIS):
            return {}
        count = min(1024, max(4, _BOUND_TERMS // self.dataset.train.count))
        bounds = problem.weigh(
            count, lambda shared, batch: self._anneal(objective, shared, batch, noise)[0], noise
        )[1]
        return {
            "lower": float(bounds.mean()),
            "lower_error": float(bounds.std().nan_to_num(0.0)) / count**0.5,
        }

    def marginal_far_mass(self, problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
        """Among all units' latents, no probe would hit the shared ones' far tails and other modes."""
        assert isinstance(draws, ChainDraws)
        if not ((marginal := self._problem()).affords_probes or marginal.other_modes):
            yield Finding("marginal_far_mass", "the units are too many to integrate out", kind="skipped")
            return
        yield from far_mass(
            marginal, ChainDraws(marginal, "hmc", draws.states[..., : marginal.space.size]), noise
        )

    def row_modes(self, problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
        """Some units' latents are found anew, by annealing from their prior, and set against the fit's own."""
        rows, space, draws = self.dataset.train, self.target.row_space, draws.corrected
        if not space.continuous_size or any(draws.precision.failures(problem.policy)):
            return
        most = max(2, min(_CHECKED_UNITS, _CHECKED_COORDINATES // space.size))
        index = noise.permutation(rows.count)[:most].sort().values
        pool, batch = draws.pool(_CHECKED_DRAWS, noise)[:, 0], rows.take(index)
        shared = pool[:, : self.target.space.size]
        own = problem.units_at(pool, index, noise)  # type: ignore[attr-defined]
        found = Units(self, shared, noise).annealed(batch, _CHECKED_DRAWS, noise)
        continuous = space.continuous_mask(pool.device)
        own, other = (
            part[..., continuous].sort(0).values.permute(1, 2, 0).contiguous()
            for part in (own, found.points.transpose(0, 1))
        )
        levels = torch.searchsorted(own, other) / own.shape[-1]
        beyond = ((levels == 0) | (levels == 1)).double().mean(-1)
        gaps = (levels - torch.linspace(0, 1, other.shape[-1]).to(levels)).abs().amax(-1)
        if (missed := ((beyond > _MOST_BEYOND) | (gaps > _LARGEST_GAP)).any(-1) & ~found.flagged).any():
            yield Finding(
                "row_modes",
                f"In {int(missed.sum())} of {len(index)} units tried, the unit's own latents have mass that the fit "
                "missed, such as another mode. Try MSC(encoder='FlowEncoder'), or a prior that rules that mode out.",
            )
        elif found.flagged.double().mean() > 0.5:
            yield Finding("row_modes", "annealing could not find most units' own posteriors", kind="skipped")
