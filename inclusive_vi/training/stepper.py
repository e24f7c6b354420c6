"""Making one update: in one piece where it can be, in two where something happens between."""

from functools import partial
from typing import Any

import torch

from inclusive_vi.training.compiled_update import CompiledFunction
from inclusive_vi.training.compiler import Compiler, Function
from inclusive_vi.training.options import OptimizerFactory
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.update import Group, Update, adam_step, adam_step_in_place, commit

_MANY_PARAMETERS = 2**13


class Stepper:
    """Averaging over processes and a user's optimiser both come between the gradient and the step."""

    def __init__(
        self, update: Update, compiler: Compiler, ranks: Ranks, optimizer: OptimizerFactory | None
    ) -> None:
        self.update, self.compiler, self.ranks = update, compiler, ranks
        self.buffers = dict(update.approximation.named_buffers())
        self.optimizer = None
        if optimizer is not None:
            self._parameter = torch.nn.Parameter(update.initial_carry(0.0)["parameters"])
            self.optimizer = optimizer([self._parameter])
        self._functions: dict[tuple[Any, ...], Function] = {}

    def reset(self) -> None:
        """Forget compiled code, which an objective that changes course has outdated."""
        self._functions.clear()

    @property
    def fused(self) -> bool:
        return self.optimizer is None and self.ranks.size == 1

    def repeatable(self, method: str, rows: int) -> CompiledFunction | None:
        """The compiled whole update, once a first call has made one."""
        function = self._functions.get((method, rows))
        return function if self.fused and isinstance(function, CompiledFunction) else None

    def __call__(
        self,
        method: str,
        rows: int,
        carry: Group,
        state: Group,
        batch: Group,
        noise: Group,
        weight: float = 1.0,
        share: float = 1.0,
    ) -> tuple[Group, ...]:
        """The next carry, the next state and statistics.

        `weight` is this process's in the average, and `share` that of all updates which have so many rows.
        """
        inputs = (carry, self.buffers, state, batch, noise)
        function = self._functions.get((method, rows))
        if function is None:
            pure = partial(self.update.whole if self.fused else self.update.gradient, method)
            function = self._functions[method, rows] = self.compiler(pure, inputs, share)
        parameters = carry["parameters"]
        in_place = parameters.is_cpu and len(parameters) >= _MANY_PARAMETERS
        if self.fused and in_place and not isinstance(function, CompiledFunction):
            function = partial(self.update.gradient, method)
        elif self.fused:
            return function(*inputs)
        gradient, proposed, statistics = function(*inputs)
        own = gradient["gradient"]
        if weight == 0:
            own, proposed = torch.zeros_like(own), state
        elif weight != 1:
            own = own * weight
        # A gradient that is not finite on one process is so on all, which therefore skip it together.
        gradient = {"gradient": self.ranks.average(own)}
        step = self._optimizer_step if self.optimizer else adam_step_in_place if in_place else adam_step
        carry, state, outcome = step(carry, gradient, state, proposed)
        return carry, state, statistics | outcome

    @torch.no_grad()
    def _optimizer_step(
        self, carry: Group, gradient: Group, state: Group, proposed: Group
    ) -> tuple[Group, ...]:
        assert self.optimizer is not None
        self._parameter.copy_(carry["parameters"])
        finite = gradient["gradient"].square().isfinite().all()
        if finite:  # an optimiser's own state cannot be put back, so it must not see the gradient
            self._parameter.grad = gradient["gradient"]
            self.optimizer.param_groups[0]["lr"] = float(carry["rate"])
            self.optimizer.step()
        changes = {"parameters": self._parameter.detach()}
        return commit(carry, changes, finite & self._parameter.isfinite().all(), gradient, state, proposed)
