"""A recursion inside a model."""

import numbers
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.compiling.repeats import Layout
from inclusive_vi.compiling.toolchain import is_allowed
from inclusive_vi.compiling.tracing import Untraceable, apart
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.modelling.recursion.loop import Loop
from inclusive_vi.modelling.recursion.operation import run_loop
from inclusive_vi.modelling.recursion.tape import Recording, Tape, is_recording, record
from inclusive_vi.torch_internals.batches import batched, first_draw, transforms
from inclusive_vi.torch_internals.dispatch import is_traced
from inclusive_vi.torch_internals.trees import tree_flatten

Step = Callable[[Any, Any], tuple[Any, Any]]

#: For each step seen, the length of its carry and whether it may be compiled: its loop, or why it has none.
_KNOWN: dict[tuple[Tape, int, bool], Loop | str] = {}
#: For each sequence of torch's functions: the new tapes that have come since one was known.
_NEW_IN_A_ROW: defaultdict[tuple[Any, ...], deque[Tape]] = defaultdict(lambda: deque(maxlen=12))


def scan(step: Step, first: Any, inputs: Any) -> tuple[Any, Any]:
    """Run a recursion, such as a time series, an ODE solver or the forward pass of a hidden Markov model.

    It gives what this loop gives, with gradients of any order::

        carry, outputs = first, []
        for entry in inputs:
            carry, output = step(carry, entry)
            outputs.append(output)
        return carry, torch.stack(outputs)

    In a fit, or under `torch.vmap`, the step is traced once and compiled together with its loop. Elsewhere
    the loop above is what runs, so `print` and a debugger work.

    Args:
        step: `step(carry, input) -> (carry, output)`. It may use latents, data and parameters from around
            it, and must change nothing outside itself. The output may be None.
        first: The first carry: a tensor or number, or tuples, lists and dicts of them. The step must keep
            its structure and shapes.
        inputs: A tensor with the steps on its first axis, or tuples, lists and dicts of such tensors.

    Returns:
        The last carry, and the outputs with the steps on their first axis.

    Example:
        >>> import torch, inclusive_vi as ivi
        >>> ivi.scan(lambda total, x: (total + x, total), 0, torch.tensor([1, 2, 3]))
        (tensor(6), tensor([0, 1, 3]))
    """
    recursion = Recursion(step, first, inputs)
    if is_recording() or not recursion.steps:  # a scan within a step is part of that step
        return recursion.in_python()
    # Forward-mode derivatives need the Python loop.
    if ("Vmap" in transforms() or is_traced()) and transforms() <= {"Vmap", "Grad"} and recursion.on_host:
        try:
            return recursion.as_one_operation()
        except Untraceable as reason:
            warn(f"ivi.scan runs as a slow Python loop, because its step {reason}.")
    return recursion.in_python()


class _Tree:
    """Where the tensors lie in nested tuples, lists and dicts. None holds no tensor."""

    def __init__(self, tree: Any, name: str) -> None:
        leaves, self.spec = tree_flatten(tree)
        self.name, self.present = name, [leaf is not None for leaf in leaves]
        self.tensors = [self._tensor(leaf) for leaf in leaves if leaf is not None]

    def _tensor(self, leaf: Any) -> Tensor:
        if isinstance(leaf, Tensor):
            return leaf
        if isinstance(leaf, numbers.Real) or hasattr(leaf, "__array_interface__"):
            return torch.tensor(leaf, dtype=torch.float64 if isinstance(leaf, float) else None)
        raise InclusiveVIError(
            f"In ivi.scan, {self.name} must be made of tensors or numbers, in tuples, lists or dicts, "
            f"but holds a {type(leaf).__name__}."
        )

    def build(self, tensors: Sequence[Tensor]) -> Any:
        remaining = iter(tensors)
        return self.spec.unflatten([next(remaining) if present else None for present in self.present])

    def match(self, tree: Any) -> list[Tensor]:
        """The tensors of another tree, which must have this one's structure and shapes."""
        try:
            leaves = self.spec.flatten_up_to(tree)
            if [leaf is not None for leaf in leaves] == self.present:
                tensors = [self._tensor(leaf) for leaf in leaves if leaf is not None]
                if all(new.shape == old.shape for new, old in zip(tensors, self.tensors, strict=True)):
                    return tensors
        except ValueError:
            pass
        other = _Tree(tree, self.name)
        raise InclusiveVIError(
            f"In ivi.scan, {self.name} must keep its structure and shapes, but went from {self} to {other}. "
            "Start it with the shapes that the step returns, and check for broadcasting."
        )

    def __str__(self) -> str:
        shapes: list[Any] = [f"shape {tuple(tensor.shape)}" for tensor in self.tensors]
        return str(self.build(shapes)).replace("'", "")


class Recursion:
    """The arguments of `scan`, checked and flattened, and the two ways to run them."""

    def __init__(self, step: Step, first: Any, inputs: Any) -> None:
        if not callable(step):
            raise InclusiveVIError(
                f"ivi.scan(step, first, inputs) takes a function first, not a {type(step).__name__}."
            )
        self.step, self.carry, self.inputs = step, _Tree(first, "the carry"), _Tree(inputs, "the inputs")
        self.output: _Tree | None = None
        lengths = {len(tensor) if tensor.ndim else None for tensor in self.inputs.tensors}
        if len(lengths) != 1 or None in lengths:
            raise InclusiveVIError(
                f"The inputs of ivi.scan must be tensors with the same number of steps on their first axis, not "
                f"{self.inputs}. For n steps that need no input, pass torch.arange(n)."
            )
        self.steps, self.carried = len(self.inputs.tensors[0]), len(self.carry.tensors)
        self.on_host = all(tensor.is_cpu for tensor in (*self.carry.tensors, *self.inputs.tensors))

    def _body(self, *tensors: Tensor) -> list[Tensor]:
        carry = [tensor.clone() for tensor in tensors[: self.carried]]  # the step may write `carry += ...`
        result = self.step(self.carry.build(carry), self.inputs.build(tensors[self.carried :]))
        if not isinstance(result, tuple) or len(result) != 2:
            found = f"{len(result)} values" if isinstance(result, tuple) else f"a {type(result).__name__}"
            raise InclusiveVIError(
                f"The step of ivi.scan must return a pair (carry, output), not {found}. The output may be None."
            )
        if self.output is None:
            self.output = _Tree(result[1], "the output")
            return self.carry.match(result[0]) + self.output.tensors
        return self.carry.match(result[0]) + self.output.match(result[1])

    def _build(self, results: Sequence[Tensor]) -> tuple[Any, Any]:
        assert self.output is not None
        return self.carry.build(results[: self.carried]), self.output.build(results[self.carried :])

    def in_python(self) -> tuple[Any, Any]:
        carry, rows = self.carry.tensors, []
        if not self.steps:  # one is tried, for the shapes of its outputs
            results = self._body(*carry, *(item.new_zeros(item.shape[1:]) for item in self.inputs.tensors))
            return self._build(carry + [item[None][:0] for item in results[self.carried :]])
        for given in zip(*(tensor.unbind() for tensor in self.inputs.tensors), strict=True):
            results = self._body(*carry, *given)
            carry = results[: self.carried]
            rows.append(results[self.carried :])
        return self._build(carry + [torch.stack(column) for column in zip(*rows, strict=True)])

    def as_one_operation(self) -> tuple[Any, Any]:
        """Raises `Untraceable` for a step that needs the Python loop."""
        first, entry = self.carry.tensors, [tensor[0] for tensor in self.inputs.tensors]
        while True:  # a carry that starts as 0, or in single precision, takes the type that the step gives it
            recording = self._record(first, entry)
            types = [result.dtype for result in recording.results[: self.carried]]
            if types == [tensor.dtype for tensor in first]:
                break
            first = [tensor.to(dtype) for tensor, dtype in zip(first, types, strict=True)]
        if not recording.results:
            return self._build([])
        loop = self._loop(recording, [*first, *entry])
        tensors = [tensor[None] for tensor in (*first, *self.inputs.tensors, *recording.constants)]
        return self._build([result.squeeze(0) for result in run_loop(loop, *tensors)])

    def _record(self, carry: Sequence[Tensor], entry: Sequence[Tensor]) -> Recording:
        def body(*tensors: Tensor) -> list[Tensor]:
            results = self._body(*tensors)
            for index, before in enumerate(tensors[: self.carried]):
                if results[index].dtype != before.dtype:
                    if results[index].is_floating_point() < before.is_floating_point():
                        raise Untraceable(f"turns a carry of {before.dtype} into {results[index].dtype}")
                    results[index] = results[index].to(
                        torch.promote_types(before.dtype, results[index].dtype)
                    )
            return results

        # As it will be after a few steps. A distribution masks only the bounds that draws can cross.
        carry = [batched(item) if item.is_floating_point() else item for item in carry]
        # Copies, since the step may also close over a tensor that the carry starts from.
        return record(body, [*(item.clone() for item in carry), *entry])

    def _loop(self, recording: Recording, arguments: list[Tensor]) -> Loop:
        tape = recording.tape
        recent = _NEW_IN_A_ROW[tuple([call[0] for call in tape.calls])]
        loop = _KNOWN.get(key := (tape, self.carried, is_allowed()))
        if loop is not None:
            recent.clear()
        else:
            restless = len(recent) == recent.maxlen and tape not in recent
            recent.append(tape)
            if restless:  # or every call would be compiled
                raise Untraceable("uses a Python number or a shape that changes at every call")
            loop = _KNOWN[key] = self._make_loop(recording, arguments)
        if isinstance(loop, str):
            raise Untraceable(loop)
        return loop

    def _make_loop(self, recording: Recording, arguments: list[Tensor]) -> Loop | str:
        if any(item.is_complex() or not item.is_cpu for item in (*arguments, *recording.constants)):
            return "has tensors that are complex, or not on the CPU"
        second = [tensor[min(1, self.steps - 1)] for tensor in self.inputs.tensors]
        again = self._record(recording.results[: self.carried], second)
        if again.tape != recording.tape or not apart(lambda: _same(recording.constants, again.constants)):
            raise InclusiveVIError(
                "The step of ivi.scan did something else when it was called again. It is traced once, so it cannot "
                "count its calls, draw random numbers or call TorchScript. Pass what changes in the carry or inputs."
            )
        examples = apart(lambda: [first_draw(tensor) for tensor in (*arguments, *recording.constants)])
        try:
            return Loop(recording.tape, examples, Layout(self.carried, len(second)), is_allowed())
        except Untraceable as reason:
            return str(reason)


def _same(these: list[Tensor], those: list[Tensor]) -> bool:
    pairs = zip(map(first_draw, these), map(first_draw, those), strict=True)
    return all(torch.allclose(this, that, equal_nan=True) for this, that in pairs)
