"""Many Markov chains for each posterior of a batch, behind a map that they can fit anew as they go."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.draws import ChainDraws
from inclusive_vi.kernels.discrete_moves import langevin_move, langevin_noise_shapes
from inclusive_vi.kernels.trajectories import Evaluate, Move, Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.map_choice import MapChoice

_TARGET_ACCEPTANCE, _MOST_BOUNDED, _COST_OF_A_RETRY = 0.85, 0.4, 3.0
_QUARTER_TURN = 1.6  # the time in which a unit normal forgets where it was
_SETTLING_MOVES, _POOR_FIT, _LEAST_GAIN = 8, 2.5, 0.9
_DISCRETE_MOVES, _DISCRETE_ACCEPTANCE = 4, 0.55


class HamiltonianDraws(ChainDraws):
    """`acceptance` and `diverged` are (steps, chains, units), and the others are (units,)."""

    acceptance: Tensor
    diverged: Tensor
    step_size: Tensor
    duration: Tensor


class HamiltonianSampler:
    """HMC moves the continuous coordinates, and Metropolis moves led by the gradient the discrete ones.

    Points are (chains, units, size). Each unit has a step size of its own, and all take as many steps.

    Attributes:
        calls: Gradient evaluations so far, which is what a run costs. One on a few of the chains counts half.
        exact: The posterior, if `problem` is only a cheap guide. A move that passes its own test is then tested
            again, by what the guide lacks at its two ends (Christen and Fox, 2005).
        refitted: Whether the chains have found a better map than the one that they were given.
    """

    def __init__(
        self,
        problem: Problem,
        maps: MapChoice,
        start: Tensor,
        noise: Noise,
        capacity: int = 0,
        guide: Problem | None = None,
    ) -> None:
        self.problem, self.exact = guide or problem, problem if guide else None
        self.maps, self.noise, self.capacity, self.policy = maps, noise, capacity, problem.policy
        self.space, self.chains, self.retries = problem.target.space, len(start), problem.policy.retries
        self.calls, self.refitted, self._reach = 0.0, False, torch.ones_like(start[0, :, 0])
        self.step_size, self.duration = self._first_step * self._reach, _QUARTER_TURN * self._reach
        variables = sum(choices.variables for choices in self.space.choices.values())
        self.odds = self._reach / max(1, variables)  # of a discrete variable being offered another value
        self._moving = self.space.continuous_mask(start.device) if self.space.discrete else None
        self.start_at(start)

    @property
    def _first_step(self) -> float:
        return min(0.5, max(1, self.space.continuous_size) ** -0.25)

    def start_at(self, points: Tensor, problem: Problem | None = None) -> None:
        """Begin anew from these points, behind the present map, and with another density if one is given."""
        self.problem, self.q = problem or self.problem, self.maps.present.q
        white = self.q.pull(points)[0]
        self._whitened = self.problem.behind(self.q, white)
        self.phase = Phase(white, *self._evaluate(white))
        self.discard()

    def discard(self) -> None:
        self._kept: dict[str, tuple[Tensor, ...]] = {}
        self._diverged, self._places = (
            torch.zeros_like(self.step_size),
            torch.zeros_like(self.phase.position[0]),
        )
        self.moves = self._counted_from = 0

    def take_care(self) -> None:
        """Retry failed trajectories from now on, and count divergences anew."""
        self.retries, self._counted_from = True, self.moves
        self._diverged, self._places = torch.zeros_like(self._diverged), torch.zeros_like(self._places)

    def select(self, units: Tensor) -> Self:
        """The chains of the units that these booleans mark, with their draws so far."""
        if units.all():
            return self
        part, index = copy.copy(self), units.nonzero()[:, 0]
        part.problem, part.maps = self.problem.select(index), self.maps.select(index)
        part.q, part.phase = part.maps.present.q, Phase(*(item[:, index] for item in self.phase))
        part._whitened = part.problem.behind(part.q, part.phase.position)
        part._kept = {key: tuple(item[:, index] for item in kept) for key, kept in self._kept.items()}
        for name in ("step_size", "duration", "odds", "_reach", "_diverged", "_places"):
            setattr(part, name, getattr(self, name)[index])
        return part

    @property
    def points(self) -> Tensor:
        return self.q.push(self.phase.position)[0]

    @property
    def wanted_steps(self) -> Tensor:
        return (self.duration / (0.8 * self.step_size)).clamp(1, self.policy.most_steps)

    @property
    def steps(self) -> float:
        return float(self.wanted_steps.median())

    def _evaluate(self, white: Tensor) -> tuple[Tensor, Tensor]:
        self.calls += self.maps.present.cost
        return self._whitened(white)

    def _retry_at(self, units: Tensor) -> Evaluate:
        axis, whitened = (
            1,
            self._whitened,
        )  # they are chains of the one unit or, otherwise, units with one chain each
        if self.problem.units > 1:
            axis, whitened = 0, self.problem.select(units).behind(self.maps.select(units).present.q, units)

        def evaluate(white: Tensor) -> tuple[Tensor, Tensor]:
            self.calls += 0.5 * self.maps.present.cost / self.problem.units**0.5
            value, gradient = whitened(white.unsqueeze(axis))
            return value.squeeze(axis), gradient.squeeze(axis)

        return evaluate

    def move(self, most_steps: float = math.inf, gain: float = 0.0, retry: bool = False) -> Move:
        """One move of every chain. `gain` is how fast the step sizes adapt, which spoils invariance."""
        shape, move = self.phase.log_density.shape, None
        if self.space.continuous_size:
            steps = math.ceil(min(self.steps, most_steps) * (0.5 + float(self.noise.uniform(()))))
            noise = self._noise(move_noise_shapes(shape, self.space.size))
            step_size, retry_at = self.step_size.minimum(self.duration), self._retry_at if retry else None
            self.phase, move = hamiltonian_move(
                self.phase, self._evaluate, step_size, steps, noise, retry_at, self._moving
            )
            if gain:
                self._adapt(move, gain)
        for _ in range(_DISCRETE_MOVES * self.space.discrete):
            noise = self._noise(langevin_noise_shapes(shape, self.space))
            self.phase, acceptance = langevin_move(self.phase, self._evaluate, self.space, self.odds, noise)
            if gain:
                self.odds = (
                    self.odds * (gain * (acceptance.mean(0) - _DISCRETE_ACCEPTANCE)).exp()
                ).clamp_max(1.0)
            move = move or Move(acceptance, acceptance > 0, acceptance < 0, acceptance < 0)
        progress.advance(f"{self.calls:,.0f} gradients")
        assert move is not None
        return move

    def _noise(self, shapes: dict[str, tuple[int, ...]]) -> dict[str, Tensor]:
        return {name: self.noise.normal(shape) for name, shape in shapes.items()}

    def _adapt(self, move: Move, gain: float) -> None:
        scores = move.acceptance - _COST_OF_A_RETRY * (move.acceptance < 1e-4) - _TARGET_ACCEPTANCE
        surplus = scores.masked_fill(move.bounded, torch.nan).nanmean(0).nan_to_num(0.0).clamp_min(-0.9)
        growth = (gain * (surplus + surplus.clamp_min(0))).exp()
        self.step_size = (self.step_size * growth).minimum(4 * self.duration)
        # No step is small enough for a trajectory that meets a bound, only a shorter path.
        bounded = move.bounded.to(growth.dtype).mean(0)
        change = (gain * (_MOST_BOUNDED - bounded)).exp().minimum(1 / self._reach)
        self._reach, self.duration = self._reach * change, self.duration * change

    def _lacking(self) -> Tensor | None:
        return self.exact(self.points) - self.problem(self.points) if self.exact else None

    def _exact_move(self, lacking: Tensor | None) -> tuple[Move, Tensor | None]:
        """`lacking` is at the present points, and comes back for the next ones."""
        before, move, proposed = self.phase, self.move(retry=self.retries), self._lacking()
        if lacking is None or proposed is None:
            return move, None
        kept = self.noise.uniform(lacking.shape).log() < proposed - lacking
        pairs = zip(self.phase, before, strict=True)
        self.phase = Phase(*(new.where(kept[..., None] if new.ndim > 2 else kept, old) for new, old in pairs))
        return move._replace(acceptance=move.acceptance * kept), proposed.where(kept, lacking)

    def tune(self, moves: int, gain: float, most_steps: float, most_calls: float = math.inf) -> Tensor:
        """Fit the step size to the narrowest direction, and the duration to the widest. Gives the points passed."""
        visited, moved = [], torch.zeros_like(self.phase.log_density, dtype=torch.bool)
        for _ in range(moves):
            moved |= self.move(most_steps, gain).accepted
            visited.append(self.phase.position)
            if self.calls > most_calls or progress.cut_short():
                break
        white = torch.stack(visited[len(visited) // 3 :])
        widest = _widest_spread(white if self._moving is None else white * self._moving)
        self.duration = self._reach * _QUARTER_TURN * widest.clamp_min(1.0)
        if not moved.all():  # a chain that began on a cliff would stay there, and spoil every check
            own = torch.arange(self.chains, device=moved.device)[:, None]
            movers = moved.long().argsort(0, descending=True).gather(0, own % moved.sum(0).clamp_min(1))
            copied = torch.where(moved | ~moved.any(0), own, movers)
            self.copy_chains(copied)
            white = white.take_along_dim(copied[None, ..., None], 1)
        return self.q.push(white)[0]

    def copy_chains(self, index: Tensor) -> None:
        """Put each chain where the one is that `index`, (chains, units), names."""
        self.phase = Phase(
            *(part.take_along_dim(index[..., None] if part.ndim > 2 else index, 0) for part in self.phase)
        )

    def warm_up(self, most_calls: float, rounds: int = 4, first_gain: float = _LEAST_GAIN) -> Tensor:
        """Tune, and refit the map for as long as that helps. It returns the latest points passed.

        The first map is taken if its mismatch is under `first_gain` times that of the one given.
        """
        moves = self.policy.tuning_moves
        self.tune(2 * moves // 3, 1.5, 3, most_calls)
        for done in range(1, rounds + 1):
            visited = self.tune(moves * (done + 2) // 3, 0.8, 32 * (1 + done // 3), most_calls)
            if self.calls > most_calls or progress.cut_short():
                break
            if not self.refit(visited, _LEAST_GAIN if self.refitted else first_gain) and (
                self.maps.present.mismatch < _POOR_FIT or done > 2
            ):
                break
        return visited

    def settle(self, most_calls: float) -> None:
        """The last tuning before draws are kept."""
        self.tune(self.policy.tuning_moves, 0.4, math.inf, most_calls)
        if self.exact:  # tuning has left the chains in the guide's posterior
            self.run(_SETTLING_MOVES)
        self.discard()

    def refit(self, visited: Tensor, gain: float = _LEAST_GAIN) -> bool:
        """Take a map fitted to these points, (moves, chains, units, size), if one is clearly better."""
        found, points = self.maps.better(visited, gain), self.points
        if found is None or (self.problem.units == 1 and not found.q.pull(points)[0].isfinite().all()):
            return False
        self.maps.present, self.refitted, self.duration = found, True, self._reach * _QUARTER_TURN
        self.step_size = self.step_size.clamp_min(self._first_step / (1 + found.mismatch))
        self.start_at(points)
        return True

    def walk(self, points: Tensor, moves: int = 12) -> Tensor:
        """Where chains go from these points. It ends the present chains."""
        white, visited = self.q.pull(points)[0], []
        self.phase = Phase(white, *self._evaluate(white))
        lacking = self._lacking()
        for _ in range(moves):
            _, lacking = self._exact_move(lacking)
            visited.append(self.points)
        return torch.stack(visited)

    def run(self, moves: int, most_calls: float = math.inf) -> HamiltonianDraws:
        """Add to the draws so far. Beyond the capacity, those that are kept are spread evenly over the run."""
        lacking = self._lacking()
        for _ in range(moves):
            move, lacking = self._exact_move(lacking)
            self.moves += 1
            if move.diverged.any():
                self._diverged = self._diverged + move.diverged.sum(0)
                self._places = self._places + self.points.where(move.diverged[..., None], 0.0).sum(0)
            # By their reversed binary digits, odd moves go first and from all over the run, then every other even one.
            self._kept[f"{self.moves:b}"[::-1]] = (self.phase.position, move.acceptance, move.diverged)
            if (len(self._kept) - 1) * self.chains >= self.capacity:
                del self._kept[max(self._kept)]
            if (self.calls > most_calls or progress.cut_short()) and len(self._kept) >= 4:
                break
        return self.draws()

    def draws(self) -> HamiltonianDraws:
        points, acceptance, diverged = map(torch.stack, zip(*self._kept.values(), strict=True))
        for piece in points.split(max(1, 2**17 // points[0].numel())):
            piece.copy_(self.q.push(piece)[0])
        divergences = (
            self._diverged / ((self.moves - self._counted_from) * self.chains),
            self._places / self._diverged[:, None],
        )
        method = "hmc" if self.space.continuous_size else "metropolis"
        draws = HamiltonianDraws(self.exact or self.problem, method, points, divergences=divergences)
        draws.acceptance, draws.diverged = acceptance, diverged
        draws.step_size, draws.duration = self.step_size, self.duration
        return draws


def _widest_spread(white: Tensor) -> Tensor:
    """Each unit's sd along its widest direction. That is found on half of the chains and measured on the others,
    because among thousands of directions some always look wide by chance."""
    centred = white - white.mean((0, 1))
    searched, measured = (centred[:, first::2].flatten(0, 1).transpose(0, 1) for first in range(2))
    direction = searched.square().mean(1)[..., None]
    for _ in range(20):
        direction = torch.nn.functional.normalize(searched.mT @ (searched @ direction), dim=1)
    return (measured @ direction)[..., 0].std(1).nan_to_num(1.0, 1.0)
