"""Many chains of HMC behind a map that straightens the posterior, which they can fit anew as they go."""

import math

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.correction.map_choice import MapChoice
from inclusive_vi.correction.whitened_density import WhitenedDensity
from inclusive_vi.estimators.chains import Chains
from inclusive_vi.families.density import Transported
from inclusive_vi.kernels.trajectories import Move, Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise

_TARGET_ACCEPTANCE, _MOST_WALLED, _COST_OF_A_RETRY = 0.85, 0.4, 3.0
_QUARTER_TURN = 1.6  # the time in which a unit normal forgets where it was
_MOST_STEPS, _RETRIES, _SETTLING_MOVES = 128, 2, 8
_POOR_FIT, _LEAST_GAIN, _COUPLING_TRIES = 2.5, 0.9, 2
# Of the warm-up: the moves, how fast the step size adapts, and the most steps in a trajectory.
_FIRST_TUNING, _TUNING, _LAST_TUNING = (8, 1.5, 3), (12, 0.8, 32), (12, 0.4, _MOST_STEPS)


class HamiltonianSampler:
    """Many chains in one batch.

    Attributes:
        calls: Gradient evaluations so far, which is what a run costs. One on a few of the chains counts half.
        exact: The posterior's density, if `density` is only a cheap guide. A move that passes its own test is
            then tested again, by what the guide lacks at its two ends (Christen and Fox, 2005).
        refitted: Whether the chains have found a better map than the one that they were given.
    """

    exact: FullDensity | None = None

    def __init__(
        self,
        density: FullDensity,
        q: Transported,
        start: Tensor,
        noise: Noise,
        capacity: int,
        guide: FullDensity | None = None,
    ) -> None:
        self.density, self.exact = guide or density, density if guide else None
        self.noise, self.capacity = noise, capacity
        self.step_size, self.duration = min(0.5, start.shape[-1] ** -0.25), _QUARTER_TURN
        self.calls, self.chains, self._reach = 0.0, len(start), 1.0
        self.maps, self.refitted = MapChoice(self.density, q, noise, _COUPLING_TRIES), False
        self._use(q, start)

    def _use(self, q: Transported, points: Tensor) -> None:
        white = q.pull(points)[0]
        self.q, self.whitened = q, WhitenedDensity(self.density, q, white)
        self.phase = Phase(white, *self._evaluate(white))
        self.discard()

    def discard(self) -> None:
        self._kept: dict[str, tuple[Tensor, Tensor]] = {}
        self._diverged: list[Tensor] = []
        self.moves = 0

    def _evaluate(self, white: Tensor) -> tuple[Tensor, Tensor]:
        self.calls += self.maps.present.cost * (1 if len(white) == self.chains else 0.5)
        return self.whitened(white)

    @property
    def points(self) -> Tensor:
        return self.q.push(self.phase.position)[0]

    @property
    def steps(self) -> float:
        return min(self.duration / (0.8 * self.step_size), _MOST_STEPS)

    def _move(self, most_steps: float = _MOST_STEPS, retries: int = _RETRIES) -> Move:
        chains, size = self.phase.position.shape
        steps = math.ceil(min(self.steps, most_steps) * (0.5 + float(self.noise.uniform(()))))
        noise = {name: self.noise.normal(shape) for name, shape in move_noise_shapes((chains,), size).items()}
        step_size = self.phase.position.new_tensor(min(self.step_size, self.duration))
        self.phase, move = hamiltonian_move(self.phase, self._evaluate, step_size, steps, noise, retries)
        progress.advance(f"{self.calls:,.0f} gradients")
        return move

    def _lacking(self) -> Tensor | None:
        return self.exact(self.points) - self.density(self.points) if self.exact else None

    def _exact_move(self, lacking: Tensor | None) -> tuple[Move, Tensor | None]:
        """`lacking` is at the present points, and comes back for the next ones."""
        if lacking is None:
            return self._move(), None
        before, move, proposed = self.phase, self._move(), self._lacking()
        assert proposed is not None
        kept = self.noise.uniform(lacking.shape).log() < proposed - lacking
        pairs = zip(self.phase, before, strict=True)
        self.phase = Phase(*(new.where(kept[:, None] if new.ndim > 1 else kept, old) for new, old in pairs))
        return move._replace(acceptance=move.acceptance * kept), proposed.where(kept, lacking)

    def tune(self, moves: int, gain: float, most_steps: int, most_calls: float = math.inf) -> Tensor:
        """Fit the step size to the narrowest direction, and the duration to the widest. Gives the points passed."""
        visited, moved = [], torch.zeros_like(self.phase.log_density, dtype=torch.bool)
        for _ in range(moves):
            move = self._move(most_steps, retries=0)
            # No step is small enough for those, only a shorter path.
            walled = float(move.walled.double().mean())
            scores = move.acceptance - _COST_OF_A_RETRY * (move.acceptance < 1e-4)
            surplus = max(-0.9, float((scores - _TARGET_ACCEPTANCE)[~move.walled].mean().nan_to_num(0.0)))
            self.step_size = min(
                self.step_size * math.exp(gain * surplus * (2 if surplus > 0 else 1)), 4 * self.duration
            )
            change = min(math.exp(gain * (_MOST_WALLED - walled)), 1 / self._reach)
            self._reach, self.duration = self._reach * change, self.duration * change
            visited.append(self.phase.position)
            moved |= move.accepted
            if self.calls > most_calls or progress.cut_short():
                break
        white = torch.stack(visited[len(visited) // 3 :])
        self.duration = self._reach * _QUARTER_TURN * max(1.0, _widest_spread(white))
        if moved.any():  # a chain that began on a cliff would stay there, and spoil every check
            movers, own = moved.nonzero()[:, 0], torch.arange(len(moved), device=moved.device)
            self.phase = Phase(
                *(part[torch.where(moved, own, movers[own % len(movers)])] for part in self.phase)
            )
            white = white[:, moved]
        return self.q.push(white)[0]

    def warm_up(self, most_calls: float, rounds: int = 4, first_gain: float = _LEAST_GAIN) -> Tensor:
        """Tune, and refit the map for as long as that helps. It returns the latest points passed.

        The first map is taken if its mismatch is under `first_gain` times that of the one given.
        """
        self.tune(*_FIRST_TUNING, most_calls)
        for done in range(1, rounds + 1):
            moves, gain, most_steps = _TUNING
            visited = self.tune(moves + 4 * (done - 1), gain, most_steps * (1 + done // 3), most_calls)
            if self.calls > most_calls or progress.cut_short():
                break
            if not self.refit(visited, _LEAST_GAIN if self.refitted else first_gain) and (
                self.maps.present.mismatch < _POOR_FIT or done > 2
            ):
                break
        return visited

    def settle(self, most_calls: float) -> None:
        """The last tuning before draws are kept."""
        self.tune(*_LAST_TUNING, most_calls)
        if self.exact:  # tuning has left the chains in the guide's posterior
            self.run(_SETTLING_MOVES)
        self.discard()

    def refit(self, visited: Tensor, gain: float = _LEAST_GAIN) -> bool:
        """Take a map fitted to these points, (moves, chains, size), if one is clearly better."""
        found = self.maps.better(visited, gain)
        if found is None or not found.q.pull(self.points)[0].isfinite().all():
            return False
        self.maps.present, self.refitted, self.duration = found, True, self._reach * _QUARTER_TURN
        self.step_size = max(self.step_size, min(0.5, visited.shape[-1] ** -0.25) / (1 + found.mismatch))
        self._use(found.q, self.points)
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

    def run(self, moves: int, most_calls: float = math.inf) -> Chains:
        """Add to the draws so far. Beyond the capacity, those that are kept are spread evenly over the run."""
        lacking = self._lacking()
        for _ in range(moves):
            move, lacking = self._exact_move(lacking)
            self.moves += 1
            if move.diverged.any():
                self._diverged.append(self.phase.position[move.diverged])
            # By their reversed binary digits, odd moves go first and from all over the run, then every other even one.
            self._kept[f"{self.moves:b}"[::-1]] = (self.phase.position, move.acceptance)
            if (len(self._kept) - 1) * len(move.diverged) >= self.capacity:
                del self._kept[max(self._kept)]
            if (self.calls > most_calls or progress.cut_short()) and len(self._kept) >= 4:
                break
        points, acceptance = map(torch.stack, zip(*self._kept.values(), strict=True))
        for piece in points.split(max(1, 2**17 // points[0].numel())):
            piece.copy_(self.q.push(piece)[0])
        chains = Chains("hmc", points, acceptance, step_size=self.step_size, duration=self.duration)
        if self._diverged:
            places = torch.cat(self._diverged)
            chains.divergences, chains.divergent_place = (
                len(places) / (self.moves * self.chains),
                self.q.push(places[:256])[0].mean(0),
            )
        return chains


def _widest_spread(white: Tensor) -> float:
    """The sd along the widest direction. It is found on half of the chains and measured on the others,
    because among thousands of directions some always look wide by chance."""
    centred = white - white.mean((0, 1))
    searched, measured = centred[:, ::2].flatten(0, 1), centred[:, 1::2].flatten(0, 1)
    direction = searched.square().mean(0)
    for _ in range(20):
        direction = torch.nn.functional.normalize(searched.mT @ (searched @ direction), dim=0)
    return float((measured @ direction).std().nan_to_num(1.0))
