"""A loop as one operation of torch, which batches, and whose gradient is another such loop.

Every tensor here has draws on its first axis, or a first axis of length 1 if all draws share it.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from inclusive_vi.modelling.recursion.c_loop import CLoop, compile_loop
from inclusive_vi.modelling.recursion.graph import Body, trace_step

Mask = tuple[bool, ...]

# By a digest of what they compute, which is how a traced graph names one, in Inductor's cache on disk too.
_LOOPS: dict[int, "Loop"] = {}


class Work(NamedTuple):
    """Of one step: operations called from Python, numbers made for each draw, and the most in one tensor."""

    operations: int
    numbers: int
    widest: int


class Loop:
    """Repeats `body(*carry, *inputs, *constants) -> (*carry, *outputs)`, which is written for one draw.

    Args:
        examples: Arguments for one step of one draw.
        carried: How many tensors the carry has.
        scanned: How many inputs there are. They have steps on their second axis, as the outputs do.
        reverse: Whether to run from the last step to the first.
    """

    def __init__(
        self, body: Body, examples: Sequence[Tensor], carried: int, scanned: int, reverse: bool = False
    ) -> None:
        self.body, self.examples = body, examples
        self.carried, self.scanned, self.reverse = carried, scanned, reverse
        self.graph = trace_step(body, examples)
        self.results: list[Tensor] = [node.meta["example"] for node in self.graph.graph.output_node().args[0]]  # type: ignore[union-attr]
        kinds = [(item.shape, item.dtype, item.device) for item in examples]
        constants = [(item.dtype, item.tolist()) for item in self.graph.buffers()]
        content = repr((self.graph.code, kinds, constants, carried, scanned, reverse))
        self.digest = int(hashlib.sha256(content.encode()).hexdigest()[:15], 16)
        _LOOPS.setdefault(self.digest, self)
        self._adjoints: dict[tuple[Mask, Mask], Loop] = {}
        self._batched: dict[tuple[int, ...], Body] = {}

    @cached_property
    def compiled(self) -> CLoop | None:
        """Compiling takes about as long as a few eager calls. It is done at once, so that all calls round alike."""
        return compile_loop(self.graph, self.examples, self.carried, self.scanned, self.reverse)

    @cached_property
    def work(self) -> Work:
        calls = [node for node in self.graph.graph.nodes if hasattr(node.target, "is_view")]
        made = [node.meta["example"] for node in calls if not node.target.is_view]
        sizes = [item.numel() for item in made if isinstance(item, Tensor)]
        if _LOOPS[self.digest].compiled:
            return Work(0, sum(sizes), 0)
        return Work(len(calls), sum(sizes), max(sizes, default=0))

    def steps(self, tensors: Sequence[Tensor]) -> int:
        return tensors[self.carried].shape[1]

    def empty_results(self, tensors: Sequence[Tensor], history: bool) -> list[Tensor]:
        """The last carry, the outputs and, with `history`, the carry that each step was given."""
        draws, steps = max(len(tensor) for tensor in tensors), self.steps(tensors)
        last = self.results[: self.carried]
        stacked = self.results[self.carried :] + (last if history else [])
        new = tensors[0].new_empty
        return [new((draws, *item.shape), dtype=item.dtype) for item in last] + [
            new((draws, steps, *item.shape), dtype=item.dtype) for item in stacked
        ]

    def run(self, tensors: Sequence[Tensor], history: bool) -> list[Tensor]:
        tensors, results = [tensor.contiguous() for tensor in tensors], self.empty_results(tensors, history)
        if self.compiled:
            self.compiled(tensors, results, history)
        else:
            self._interpret(tensors, results, history)
        return results

    def _interpret(self, tensors: Sequence[Tensor], results: list[Tensor], history: bool) -> None:
        carried, draws = self.carried, len(results[0])
        carry = [item.expand(draws, *item.shape[1:]).contiguous() for item in tensors[:carried]]
        inputs = [item.transpose(0, 1).contiguous() for item in tensors[carried : carried + self.scanned]]
        constants = tensors[carried + self.scanned :]
        step = self._for_draws((draws,) * carried + tuple(len(item) for item in tensors[carried:]))
        rows, direction = [], -1 if self.reverse else 1
        for given in list(zip(*inputs, strict=True))[::direction]:
            made = step(*carry, *given, *constants)
            rows.append([*made[carried:], *(carry if history else ())])
            carry = list(made[:carried])
        for result, value in zip(results, carry, strict=False):
            result.copy_(value)
        for result, column in zip(results[carried:], zip(*rows[::direction], strict=True), strict=True):
            torch.stack(column, 1, out=result)

    def _for_draws(self, counts: tuple[int, ...]) -> Body:
        """The step with `vmap` traced away, for arguments with so many draws each."""
        if counts not in self._batched:
            axes = tuple(0 if count == max(counts) else None for count in counts)

            def step(*tensors: Tensor) -> Sequence[Tensor]:
                given = [item if axis == 0 else item[0] for item, axis in zip(tensors, axes, strict=True)]
                return torch.vmap(self.graph.forward, axes)(*given)

            examples = [item.expand(n, *item.shape) for item, n in zip(self.examples, counts, strict=True)]
            graph = trace_step(step, examples)
            for node in graph.graph.nodes:
                node.meta.clear()
            self._batched[counts] = graph.forward
        return self._batched[counts]

    def adjoint(self, wanted: Mask, given: Mask) -> "Loop":
        """The loop that runs backwards and gives gradients. It computes each step again, from its carry.

        Its carry is the gradient for the real entries of this one's, then running totals for the constants.
        Its inputs are the history, this one's inputs, and the gradients that are given.

        Args:
            wanted: Which of the inputs and constants need a gradient.
            given: Which of the outputs and the history have one.
        """
        if (wanted, given) not in self._adjoints:
            self._adjoints[wanted, given] = self._make_adjoint(wanted, given)
        return self._adjoints[wanted, given]

    def _make_adjoint(self, wanted: Mask, given: Mask) -> "Loop":
        carried, varying = self.carried, self.carried + self.scanned
        real = [index for index in range(carried) if self.examples[index].is_floating_point()]
        inputs = [index for index in range(carried, varying) if wanted[index - carried]]
        constants = [index for index in range(varying, len(self.examples)) if wanted[index - carried]]
        seeded = [carried + index for index, present in enumerate(given) if present]
        state, sources = len(real) + len(constants), real + constants + inputs

        def body(*tensors: Tensor) -> list[Tensor]:
            seeds = tensors[state + varying : state + varying + len(seeded)]
            arguments = [*tensors[state : state + varying], *tensors[state + varying + len(seeded) :]]
            for index in sources:
                if not arguments[index].requires_grad:  # it does when this loop is differentiated in turn
                    arguments[index] = arguments[index].detach().requires_grad_()
            results = [*self.body(*arguments), *arguments[:carried]]
            pairs = zip([results[i] for i in real + seeded], (*tensors[: len(real)], *seeds), strict=True)
            gradients = _pull_back(list(pairs), [arguments[index] for index in sources])
            for index in range(len(real), state):
                gradients[index] = tensors[index] + gradients[index]
            return gradients

        stacked = [*self.results, *self.examples[:carried]]
        examples = [self.examples[index] for index in real + constants] + list(self.examples[:varying])
        examples += [stacked[index] for index in seeded] + list(self.examples[varying:])
        return Loop(body, examples, state, varying + len(seeded), not self.reverse)


def _pull_back(pairs: list[tuple[Tensor, Tensor]], sources: list[Tensor]) -> list[Tensor]:
    # As scalars, since `grad_outputs` would make torch import SymPy.
    terms = [(result * seed).sum() for result, seed in pairs if result.requires_grad]
    if not terms:
        return [torch.zeros_like(source) for source in sources]
    found = torch.autograd.grad(terms, sources, create_graph=True, allow_unused=True)
    return [torch.zeros_like(at) if item is None else item for item, at in zip(found, sources, strict=True)]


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
        carried, varying = loop.carried, loop.carried + loop.scanned
        real = [index for index in range(carried) if loop.examples[index].is_floating_point()]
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


_LIBRARY = torch.library.Library("inclusive_vi", "FRAGMENT")
_LIBRARY.define("scan(Tensor[] tensors, int loop, bool history) -> Tensor[]")
_LIBRARY.impl(
    "scan", lambda tensors, loop, history: _LOOPS[loop].run(tensors, history), "CompositeExplicitAutograd"
)
_LIBRARY.impl("scan", lambda tensors, loop, history: _LOOPS[loop].empty_results(tensors, history), "Meta")
