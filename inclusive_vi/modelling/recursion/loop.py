"""A traced step repeated, by compiled code or from Python, and the loop that gives its gradient.

Every tensor here has draws on its first axis, or a first axis of length 1 if all draws share it.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from inclusive_vi.compiling import toolchain
from inclusive_vi.compiling.compiled_rows import blaming_the_recording, require_agreement
from inclusive_vi.compiling.repeats import CompiledLoop, Layout
from inclusive_vi.compiling.statements import LeftToTorch, NotCompilable
from inclusive_vi.compiling.tracing import Function, Trace, apart
from inclusive_vi.errors import logger, say_once
from inclusive_vi.torch_internals.dispatch import pull_back

Mask = tuple[bool, ...]

# Nominal seconds of the traced graph for each draw, when a call has a few dozen.
_TORCH_PER_OPERATION, _TORCH_PER_NUMBER = 1e-7, 3e-9

# By a digest of what they compute, which is how a traced graph names one, in Inductor's cache on disk too.
LOOPS: dict[int, "Loop"] = {}


class Loop:
    """Repeats `body(*carry, *inputs, *constants) -> (*carry, *outputs)`, which is written for one draw.

    Args:
        examples: Arguments for one step of one draw.
        compiles: Whether it may be compiled.
    """

    def __init__(self, body: Function, examples: Sequence[Tensor], layout: Layout, compiles: bool) -> None:
        self.body, self.examples, self.layout, self.compiles = body, examples, layout, compiles
        self.carried, self.varying = layout.carried, layout.carried + layout.scanned
        self.real = [index for index in range(self.carried) if examples[index].is_floating_point()]
        self.step = apart(lambda: Trace(body, examples))
        self.step.refuse_randomness()
        self.results, self.sizes = self.step.results, self.step.sizes
        kinds = [(item.shape, item.dtype) for item in examples]
        constants = [(item.dtype, item.tolist()) for item in self.step.constants.values()]
        content = repr((self.step.module.code, kinds, constants, layout, compiles))
        self.digest = int(hashlib.sha256(content.encode()).hexdigest()[:15], 16)
        LOOPS.setdefault(self.digest, self)
        self._adjoints: dict[tuple[Mask, Mask], Loop] = {}
        self._batched: dict[tuple[int, ...], Function] = {}

    @cached_property
    def compiled(self) -> CompiledLoop | None:
        """A few dozen calls repay it. It is done at the first, so that a resumed run rounds as the whole did."""
        try:
            return apart(self._compile) if self.compiles else None
        except NotCompilable as reason:
            tell = logger.info if isinstance(reason, LeftToTorch) else say_once
            tell(
                f"The steps of a scan run in torch, which can be many times slower than compiled code: {reason}."
            )
            return None

    def _compile(self) -> CompiledLoop:
        def step(*rows: Tensor) -> list[Tensor]:
            return [result[None] for result in self.step(*(row[0] for row in rows))]

        toolchain.compiler()
        with blaming_the_recording():
            compiled = CompiledLoop(step, [item[None] for item in self.examples], self.layout)
        if compiled.seconds > sum(_TORCH_PER_OPERATION + _TORCH_PER_NUMBER * size for size in self.sizes):
            raise LeftToTorch("torch is faster on matrices of this size")
        once = [
            item[None, None] if self.carried <= index < self.varying else item[None]
            for index, item in enumerate(self.examples)
        ]
        expected = self._interpret(once, self.blanks(once, False))
        single = any(item.dtype == torch.float32 for item in self.examples)
        require_agreement(compiled.run(once, self.blanks(once, False)), expected, 1e-3 if single else 1e-6)
        return compiled

    def steps(self, tensors: Sequence[Tensor]) -> int:
        return tensors[self.carried].shape[1]

    def blanks(self, tensors: Sequence[Tensor], history: bool) -> list[Tensor]:
        """Room for the last carry, the outputs and, with `history`, the carry that each step was given."""
        draws, steps = max(len(tensor) for tensor in tensors), self.steps(tensors)
        last = self.results[: self.carried]
        stacked = self.results[self.carried :] + (last if history else [])
        new = tensors[0].new_empty
        return [new((draws, *item.shape), dtype=item.dtype) for item in last] + [
            new((draws, steps, *item.shape), dtype=item.dtype) for item in stacked
        ]

    def run(self, tensors: Sequence[Tensor], history: bool) -> list[Tensor]:
        run = self.compiled.run if self.compiled else self._interpret
        return run(tensors, self.blanks(tensors, history))

    def _interpret(self, tensors: Sequence[Tensor], results: list[Tensor]) -> list[Tensor]:
        carried, history = self.carried, len(results) > len(self.results)
        carry = [last.copy_(first) for last, first in zip(results[:carried], tensors, strict=False)]
        inputs = [item.transpose(0, 1).contiguous() for item in tensors[carried : self.varying]]
        constants = [item.contiguous() for item in tensors[self.varying :]]
        step, rows, direction = self.for_draws(tensors), [], -1 if self.layout.reverse else 1
        for given in list(zip(*inputs, strict=True))[::direction]:
            made = step(*carry, *given, *constants)
            rows.append([*made[carried:], *(carry if history else ())])
            carry = list(made[:carried])
        return carry + [torch.stack(column, 1) for column in zip(*rows[::direction], strict=True)]

    def for_draws(self, tensors: Sequence[Tensor]) -> Function:
        """The step with `vmap` traced away, for contiguous arguments with as many draws as these."""
        counts = tuple(len(item) for item in tensors)
        counts = (max(counts),) * self.carried + counts[self.carried :]
        if counts not in self._batched:
            axes = tuple(0 if count == max(counts) else None for count in counts)

            def step(*tensors: Tensor) -> Sequence[Tensor]:
                given = [item if axis == 0 else item[0] for item, axis in zip(tensors, axes, strict=True)]
                return torch.vmap(self.step, axes)(*given)

            examples = [item.expand(n, *item.shape) for item, n in zip(self.examples, counts, strict=True)]
            self._batched[counts] = apart(lambda: Trace(step, examples)).module.forward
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
        carried, varying, real = self.carried, self.varying, self.real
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
        return Loop(
            body, examples, Layout(state, varying + len(seeded), not self.layout.reverse), self.compiles
        )


def _pull_back(pairs: list[tuple[Tensor, Tensor]], sources: list[Tensor]) -> list[Tensor]:
    pairs = [(result, seed) for result, seed in pairs if result.requires_grad]
    results, seeds = [result for result, _ in pairs], [seed for _, seed in pairs]
    found = pull_back(results, seeds, sources) if pairs else [None] * len(sources)
    return [torch.zeros_like(at) if item is None else item for item, at in zip(found, sources, strict=True)]
