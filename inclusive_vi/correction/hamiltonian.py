"""Correction by HMC in the space that q whitens, for when q's own proposals are not good enough."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from inclusive_vi.correction.chain_checks import LARGEST_ERROR, MOST_DIVERGENCES, ChainCheck, check_chains
from inclusive_vi.correction.chains import Chains
from inclusive_vi.families.density import Transported
from inclusive_vi.kernels.hmc import Move, Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise

_TARGET_ACCEPTANCE = 0.87
_QUARTER_TURN = 1.6  # the time in which a unit normal forgets where it was
_MOST_STEPS, _FIRST_MOVES, _MOST_HALVINGS = 128, 40, 3
_OVERDRAFT = 2.5  # times the budget, for chains that lack only a little more length


class HamiltonianSampler:
    """Many chains in one batch. `calls` counts the gradient evaluations, which is what a run costs."""

    def __init__(
        self, density: FullDensity, q: Transported, start: Tensor, noise: Noise, capacity: int
    ) -> None:
        self.density, self.q, self.noise, self.capacity = density, q, noise, capacity
        self.step_size, self.duration = min(0.5, start.shape[-1] ** -0.25), _QUARTER_TURN
        self.calls = 0
        white = q.pull(start)[0]
        self.phase = Phase(white, *self._evaluate(white))
        self.discard()

    def discard(self) -> None:
        self._kept: dict[str, tuple[Tensor, Tensor]] = {}
        self.moves, self._diverged = 0, 0.0

    def _evaluate(self, white: Tensor) -> tuple[Tensor, Tensor]:
        self.calls += 1
        with torch.enable_grad():
            white = white.detach().requires_grad_()
            points, log_determinant = self.q.push(white)
            log_density, gradient = self.density.with_gradient(points.detach())
            (white_gradient,) = torch.autograd.grad((points * gradient).sum() + log_determinant.sum(), white)
        return log_density + log_determinant.detach(), white_gradient

    @property
    def steps(self) -> float:
        return min(self.duration / (0.8 * self.step_size), _MOST_STEPS)

    def _move(self, most_steps: float = _MOST_STEPS) -> Move:
        chains, size = self.phase.position.shape
        steps = math.ceil(min(self.steps, most_steps) * (0.5 + float(self.noise.uniform(()))))
        noise = {name: self.noise.normal(shape) for name, shape in move_noise_shapes((chains,), size).items()}
        step_size = self.phase.position.new_tensor(self.step_size)
        self.phase, move = hamiltonian_move(self.phase, self._evaluate, step_size, steps, noise)
        return move

    def warm_up(self, most_calls: int) -> None:
        """Fit the step size to the narrowest direction, and the duration to the widest."""
        for moves, gain, most_steps in ((8, 1.5, 3), (10, 0.8, _MOST_STEPS), (12, 0.4, _MOST_STEPS)):
            visited, moved = [], torch.zeros_like(self.phase.log_density, dtype=torch.bool)
            for _ in range(moves):
                move = self._move(most_steps)
                surplus = float(move.acceptance.mean()) - _TARGET_ACCEPTANCE
                self.step_size *= math.exp(gain * surplus * (2 if surplus > 0 else 1))
                visited.append(self.phase.position)
                moved |= move.accepted
                if self.calls > most_calls:
                    return
            self.duration = _QUARTER_TURN * max(1.0, _widest_spread(torch.stack(visited[moves // 2 :])))
            if moved.any():  # a chain that began on a cliff would stay there, and spoil every check
                movers = moved.nonzero()[:, 0]
                own = torch.arange(len(moved), device=moved.device)
                source = torch.where(moved, own, movers[own % len(movers)])
                self.phase = Phase(*(part[source] for part in self.phase))

    def run(self, moves: int, most_calls: float = math.inf) -> Chains:
        """Add to the draws so far. Beyond the capacity, those that are kept are spread evenly over the run."""
        for _ in range(moves):
            move = self._move()
            self.moves += 1
            self._diverged += float(move.diverged.sum())
            # By their reversed binary digits, odd moves go first and from all over the run, then every other even one.
            self._kept[f"{self.moves:b}"[::-1]] = (self.q.push(self.phase.position)[0], move.acceptance)
            if (len(self._kept) - 1) * len(move.diverged) >= self.capacity:
                del self._kept[max(self._kept)]
            if self.calls > most_calls and len(self._kept) >= 4:
                break
        points, acceptance = map(torch.stack, zip(*self._kept.values(), strict=True))
        views = zip(points, acceptance, strict=True)  # so that the draws are held once
        self._kept = dict(zip(self._kept, views, strict=True))
        divergences = self._diverged / (self.moves * points.shape[1])
        return Chains("hmc", points, acceptance, None, divergences, self.step_size, self.duration)


def sample_until_sure(sampler: HamiltonianSampler, most_calls: int) -> tuple[Chains, ChainCheck]:
    """Draw until the checks pass, or until it is plain that the budget will not make them pass."""
    sampler.warm_up(most_calls // 3)
    moves, halvings, limit = _FIRST_MOVES, 0, most_calls
    while True:
        chains = sampler.run(moves, limit)
        check = check_chains(chains, sampler.density.target.space)
        if sampler.calls + sampler.steps + 0.5 > most_calls:
            limit = round(_OVERDRAFT * most_calls) if _nearly_sure(check) else most_calls
        affordable = (limit - sampler.calls) / (sampler.steps + 0.5)
        if (
            check.divergences > MOST_DIVERGENCES / 2
            and halvings < _MOST_HALVINGS
            and affordable > 4 * _FIRST_MOVES
        ):
            sampler.step_size /= 2
            sampler.discard()
            moves, halvings = _FIRST_MOVES, halvings + 1
            continue
        done = check.error <= check.aim and not check.problems
        # Errors shrink with the root of the number of moves, and R-hat's excess with the number itself.
        needed = sampler.moves * max(min(check.error / LARGEST_ERROR, 1e3) ** 2, (check.r_hat - 1) / 0.05)
        hopeless = check.divergences > 4 * MOST_DIVERGENCES or needed > 3 * (sampler.moves + affordable)
        if done or affordable < 1 or (hopeless and sampler.moves >= 3 * _FIRST_MOVES):
            return chains, check
        growth = 1.1 * min(check.error / check.aim, 10) ** 2
        moves = math.ceil(sampler.moves * min(max(growth - 1, 0.3), 2))


def _nearly_sure(check: ChainCheck) -> bool:
    """Whether the Monte Carlo error alone fails, and by no more than the overdraft should mend."""
    otherwise_sound = not replace(check, error=0.0).problems
    return otherwise_sound and LARGEST_ERROR < check.error < LARGEST_ERROR * _OVERDRAFT**0.5


def _widest_spread(white: Tensor) -> float:
    """The sd along the widest direction. It is found on half of the chains and measured on the others,
    because among thousands of directions some always look wide by chance."""
    centred = white - white.mean((0, 1))
    searched, measured = centred[:, ::2].flatten(0, 1), centred[:, 1::2].flatten(0, 1)
    direction = searched.square().mean(0)
    for _ in range(20):
        direction = torch.nn.functional.normalize(searched.mT @ (searched @ direction), dim=0)
    return float((measured @ direction).std().nan_to_num(1.0))
