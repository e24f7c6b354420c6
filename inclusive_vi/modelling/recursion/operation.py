"""A `Loop` as one operation, for autograd, `vmap`, `make_fx`, Inductor and our own compiler."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from inclusive_vi.compiling.operations import RULES
from inclusive_vi.compiling.recording import Recording
from inclusive_vi.compiling.repeats import record_loop
from inclusive_vi.modelling.recursion.loop import LOOPS, Loop


def run_loop(loop: Loop, *tensors: Tensor) -> Sequence[Tensor]:
    """The last carry and the outputs, from the first carry, the inputs and the constants."""
    if has_torch_function(tensors):  # so that the cost counter sees one call
        return handle_torch_function(run_loop, tensors, loop, *tensors)
    return _Run.apply(loop, torch.is_grad_enabled(), *tensors)[: len(loop.results)]


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(*args: Any) -> tuple[Tensor, ...]:
        loop, history, *tensors = args
        return tuple(torch.ops.inclusive_vi.scan(tensors, loop.digest, history))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.loop, _, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[len(ctx.loop.results) :], *tensors[ctx.loop.carried :])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        loop, saved, needed = ctx.loop, ctx.saved_tensors, ctx.needs_input_grad[2:]
        carried, varying, real = loop.carried, loop.varying, loop.real
        constants = [index for index in range(varying, len(needed)) if needed[index]]
        inputs = [index for index in range(carried, varying) if needed[index]]
        seeds = gradients[carried:]
        adjoint = loop.adjoint(needed[carried:], tuple(seed is not None for seed in seeds))
        start = [gradients[index] for index in real] + [None] * len(constants)
        first = [
            torch.zeros((1, *like.shape), dtype=like.dtype, device=like.device) if item is None else item
            for item, like in zip(start, adjoint.examples, strict=False)
        ]
        given = [seed for seed in seeds if seed is not None]
        results = run_loop(adjoint, *first, *saved[:varying], *given, *saved[varying:])
        found = dict(zip(real + constants + inputs, results, strict=True))
        # Autograd sums over the draws for a tensor that they share.
        return None, None, *(found[index] if need else None for index, need in enumerate(needed))

    @staticmethod
    def vmap(info: Any, axes: Any, loop: Loop, history: bool, *tensors: Tensor) -> Any:
        """The new axis joins the draws."""
        moved = [
            item[None] if axis is None else item.movedim(axis, 0)
            for item, axis in zip(tensors, axes[2:], strict=True)
        ]
        shape = (info.batch_size, max(item.shape[1] for item in moved))
        joined = [
            item[0] if item.shape[:2] == (1, 1) else item.expand(*shape, *item.shape[2:]).flatten(0, 1)
            for item in moved
        ]
        results = tuple(item.unflatten(0, shape) for item in _Run.apply(loop, history, *joined))
        return results, (0,) * len(results)


def _record(
    recording: Recording, name: str, results: list[Tensor], tensors: list[Tensor], loop: int, history: bool
) -> None:
    record_loop(recording, LOOPS[loop].for_draws(tensors), LOOPS[loop].layout, tensors, results)


_LIBRARY = torch.library.Library("inclusive_vi", "FRAGMENT")
_LIBRARY.define("scan(Tensor[] tensors, int loop, bool history) -> Tensor[]")
_LIBRARY.impl(
    "scan", lambda tensors, loop, history: LOOPS[loop].run(tensors, history), "CompositeExplicitAutograd"
)
_LIBRARY.impl("scan", lambda tensors, loop, history: LOOPS[loop].blanks(tensors, history), "Meta")
RULES["scan"] = _record
