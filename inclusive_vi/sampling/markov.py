"""The rung of Markov moves: HMC behind a map, from the draws of a lower rung or by annealing."""

from collections.abc import Iterator

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.draws import Draws, LogEvidence, Start
from inclusive_vi.checks.spikes import spike_near
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.annealing import bridged
from inclusive_vi.sampling.hmc import HamiltonianDraws, HamiltonianSampler
from inclusive_vi.sampling.ladder import Rung
from inclusive_vi.sampling.stopping import run_to_precision
from inclusive_vi.transport.reference import fit_reference

_HOPELESS_SHARE = 10  # times fewer calls, where no length of run would be trusted
_GOOD_BRIDGE = 0.05
_STAGES, _ANNEALED_DRAWS = (16, 128), 128  # of each annealed bridge, and the draws on either side


class Markov(Rung):
    """A subclass says where the chains begin, and how long they may run.

    Attributes:
        bridge_draws: On each side of the bridge that gives the evidence.
    """

    bridge_draws: int
    rounds = 4  # of fitting the map in warm-up

    def begin(self, problem: Problem, start: Start, noise: Noise) -> tuple[HamiltonianSampler, int, int]:
        """The chains, their most gradient evaluations, and those that may go on figures that need not pass."""
        raise NotImplementedError

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        assert start is not None
        progress.stage("Correcting by HMC")
        sampler, most_calls, spare_calls = self.begin(problem, start, noise)
        if (spike := spike_near(problem, start)) and spike.units is not None and spike.units.all():
            most_calls //= _HOPELESS_SHARE
        sampler.warm_up(sampler.calls + most_calls / 4, self.rounds)
        sampler.settle(sampler.calls + most_calls / 12)
        for units, chains, draws in run_to_precision(sampler, most_calls, spare_calls):
            chains.discard()
            progress.stage("Checking")
            draws.start, draws.walk = start.select(units), chains.walk
            draws.evidence = self.evidence(chains, draws)
            yield units, draws

    def evidence(self, sampler: HamiltonianSampler, draws: HamiltonianDraws) -> LogEvidence | None:
        """By the first bridge that is good enough: from the chains' map, from a reference that is fitted to half of
        the chains, and then by annealing from that."""
        states, count, aim = draws.states, self.bridge_draws, 2 * sampler.policy.aimed_evidence_error
        best = None if sampler.space.discrete else bridged(sampler, sampler.q, states, count, 1)
        for enough, each_side, stages in [
            (_GOOD_BRIDGE, count, 1),
            *((aim, _ANNEALED_DRAWS, n) for n in _STAGES),
        ]:
            if best is None or (best.error > enough).any():
                reference = fit_reference(sampler.space, states[:, ::2].flatten(0, 1))
                other = bridged(sampler, reference, states[:, 1::2], each_side, stages)
                best = (
                    other
                    if best is None
                    else LogEvidence(*map(torch.where, [other.error < best.error] * 2, other, best))
                )
        return best
