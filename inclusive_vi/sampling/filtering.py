"""The rungs of twisted particle filters: many small ones for paths, and a few large ones for the evidence."""

from collections.abc import Iterator

import torch
from torch import Tensor

from inclusive_vi.checks.draws import Draws, LogEvidence, Start, WeightedDraws
from inclusive_vi.estimators.weights import Weights, resample
from inclusive_vi.families.twisted import TwistedPaths, twisted_paths
from inclusive_vi.kernels import smc
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.importance import short_of_aim
from inclusive_vi.sampling.ladder import Rung, climb

_PARAMETERS_LIKE_A_STEP = 2000  # a network of this size takes as long as the rest of a particle's step
_PARTICLES_AT_ONCE, _NUMBERS_AT_ONCE = 24_576, 2**24
_PATH_PARTICLES, _WORTH_FILTERING = 8, 0.05
#: Filters and their particles, on each rung. The last is only for models without large networks.
_EFFORTS = ((16, 128), (32, 512), (32, 4096))


def particle_cost(problem: Problem) -> int:
    """How many times the work of a plain model a particle's step takes."""
    model = problem.target.model
    shared = sum(value.numel() for name, value in model.named_parameters() if name != "offset")
    return 1 + shared // _PARAMETERS_LIKE_A_STEP


def series_at_once(problem: Problem, particles: int) -> int:
    """Enough to hide the cost of a call, and few enough for their paths to fit in memory."""
    return (
        min(_PARTICLES_AT_ONCE // particle_cost(problem), _NUMBERS_AT_ONCE // problem.space.size) // particles
    )


def in_python(q: TwistedPaths) -> TwistedPaths:
    """One sweep of many particles does not repay compiling."""
    return TwistedPaths(q.dynamics, q.twist, compiles=False)


class PathFilters(Rung):
    """Each filter gives one path, whose importance weight is that filter's estimate of the evidence."""

    name = "filter"

    def __init__(self, filters: int) -> None:
        self.filters = filters

    def units_at_once(self, problem: Problem) -> int:
        return series_at_once(problem, self.filters * _PATH_PARTICLES)

    def promising(self, draws: Draws) -> Tensor:
        assert draws.weights is not None
        return draws.weights.effective_size > _WORTH_FILTERING * len(draws.weights.log)

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        q, found = in_python(twisted_paths(problem.q)), []
        most = max(1, _NUMBERS_AT_ONCE // (_PATH_PARTICLES * problem.units * problem.space.size))
        for done in range(0, self.filters, most):
            found.append(
                smc.sweep(q, smc.drawn_noise(q, _PATH_PARTICLES, min(most, self.filters - done), noise))[:2]
            )
        points, log_weights = (torch.cat(parts) for parts in zip(*found, strict=True))
        yield (
            torch.arange(problem.units, device=noise.device),
            WeightedDraws(problem, self.name, points, log_weights),
        )

    def doubts(self, draws: Draws, noise: Noise) -> Tensor:
        return short_of_aim(draws)


class Filtered(Draws):
    """No paths, but each filter's estimate of the evidence, and its last states: (particles, filters, series, ...)."""

    weights: Weights

    def __init__(self, problem: Problem, sweep: smc.Sweep) -> None:
        super().__init__(problem, "filter")
        self.weights, self.last = Weights(sweep.log_evidence), sweep.last

    def last_states(self, count: int, noise: Noise) -> Tensor:
        """(count, series, ...), from the filters in proportion to their estimates."""
        particles, _, series = self.last.shape[:3]
        filters = resample(self.weights.log, noise.uniform((count, series)))
        places = torch.arange(max(count, series), device=filters.device)
        return self.last[places[:count, None] % particles, filters, places[:series]]


class EvidenceFilters(Rung):
    name = "filter"

    def __init__(self, filters: int, particles: int) -> None:
        self.filters, self.particles = filters, particles

    def units_at_once(self, problem: Problem) -> int:
        return _PARTICLES_AT_ONCE // (particle_cost(problem) * self.filters * self.particles)

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        q = in_python(twisted_paths(problem.q))
        sweep = smc.sweep(q, smc.drawn_noise(q, self.particles, self.filters, noise), keep_paths=False)
        yield torch.arange(problem.units, device=noise.device), Filtered(problem, sweep)

    def doubts(self, draws: Draws, noise: Noise) -> Tensor:
        assert draws.evidence is not None
        return ~(draws.evidence.error <= draws.problem.policy.aimed_evidence_error)


def run_filters(
    problem: Problem, noise: Noise, efforts: tuple[tuple[int, int], ...] = (), last: int = 0
) -> tuple[LogEvidence, Tensor]:
    """Each series' log evidence, with more particles until it is precise, and `last` draws of its last state."""
    efforts = efforts or _EFFORTS[: 2 + (particle_cost(problem) == 1)]
    order = twisted_paths(problem.q).dynamics.spans.length.argsort(
        stable=True
    )  # a batch costs as its longest
    served, pieces = [], []
    for attempt in climb(problem.select(order), [EvidenceFilters(*effort) for effort in efforts], (), noise):
        found, kept = attempt.draws, attempt.served
        assert isinstance(found, Filtered) and found.evidence is not None
        served.append(order[attempt.units[kept]])
        pieces.append(
            [part[kept] for part in (*found.evidence, found.last_states(last, noise).transpose(0, 1))]
        )
    places = torch.cat(served).argsort()
    estimate, error, states = (torch.cat(parts)[places] for parts in zip(*pieces, strict=True))
    return LogEvidence(estimate, error), states.transpose(0, 1)


def filter_evidence(problem: Problem, noise: Noise, efforts: tuple[tuple[int, int], ...] = ()) -> LogEvidence:
    return run_filters(problem, noise, efforts)[0]
