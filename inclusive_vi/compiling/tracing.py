"""A function of tensors as a flat graph of ATen operations, for our C++, for Inductor, or to run as it is.

`make_fx` does the same, but takes a second to import and milliseconds for each operation, and patches
`nn.Module` for every thread while it works.
"""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakSet

import torch
from torch import Tensor, fx
from torch.utils.weak import WeakTensorKeyDictionary

from inclusive_vi.torch_internals.dispatch import DispatchMode, is_composite, is_mutable, name_of
from inclusive_vi.torch_internals.trees import tensors_in

Function = Callable[..., Sequence[Tensor]]
#: Given an operation and its arguments, the result by way of other operations, or else NotImplemented.
Rewrite = Callable[[Any, Sequence[Any], dict[str, Any]], Any]
T = TypeVar("T")

_KEEP_VALUES = {"clone", "view", "expand", "alias"}
_DEPENDS_ON_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_MOST_OPERATIONS = 30_000


class Untraceable(Exception):
    """One trace cannot stand for every call. The message completes "the function ..."."""


def apart(function: Callable[[], T]) -> T:
    """Call outside any `vmap`, trace or gradient mode of the caller: torch keeps those for each thread."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


class Trace:
    """Runs `function` once. It may use `vmap` and autograd. Tensors that it closes over become constants.

    The graph's inputs and results are contiguous, and share no memory.

    Args:
        rewrite: It is offered each operation that depends on the inputs.

    Attributes:
        results: For the examples.
        sizes: Of each operation's result, and zero for a view.
    """

    def __init__(
        self, function: Function, examples: Sequence[Tensor], rewrite: Rewrite | None = None
    ) -> None:
        inputs = [_copy(example.detach()) for example in examples]
        with _Tracer(inputs, rewrite) as tracer:
            results = [_copy(result) for result in function(*inputs)]
        self.graph, self.constants = tracer.graph, tracer.constants
        self.graph.output([tracer.node(result) for result in results])
        self.graph.eliminate_dead_code()
        _drop_idle(self.graph)
        self.results = [result.detach() for result in results]
        self.sizes = [node.meta["size"] for node in self.graph.nodes if "size" in node.meta]

    def refuse_randomness(self) -> None:
        if any(
            torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()) for node in self.graph.nodes
        ):
            raise Untraceable("draws random numbers")

    @cached_property
    def module(self) -> fx.GraphModule:
        return fx.GraphModule(self.constants, self.graph)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        return self.module.forward(*inputs)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


class _Tracer(DispatchMode):
    """Storages, which views share, are noted as `given` from outside and as `varying` with the inputs."""

    def __init__(self, inputs: list[Tensor], rewrite: Rewrite | None) -> None:
        super().__init__()
        self.graph, self.rewrite, self.nodes = fx.Graph(), rewrite, WeakTensorKeyDictionary()
        self.constants: dict[str, Tensor] = {}
        self.given = WeakSet(tensor.untyped_storage() for tensor in inputs)
        self.varying = self.given.copy()
        for index, tensor in enumerate(inputs):
            self._note(self.graph.placeholder(f"input_{index}"), tensor)

    def node(self, tensor: Tensor) -> fx.Node:
        if tensor not in self.nodes:
            name = f"constant_{len(self.constants)}"
            self.constants[name] = tensor
            self.given.add(tensor.untyped_storage())
            self._note(self.graph.create_node("get_attr", name), tensor)
        return self.nodes[tensor]

    def _note(self, node: fx.Node, value: Any) -> None:
        if isinstance(value, Tensor):
            self.nodes[value] = node
        elif isinstance(value, (tuple, list)):
            for index, item in enumerate(value):
                self._note(self.graph.call_function(operator.getitem, (node, index)), item)

    def _varies(self, arguments: Any) -> bool:
        return any(tensor.untyped_storage() in self.varying for tensor in tensors_in(arguments))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, name_of(func)
        varies = self._varies((args, *kwargs.values()))
        if name == "_linalg_check_errors" and varies:
            return None  # a draw whose matrix is singular gets NaN, and the others go on
        if name == "lift_fresh":  # a new tensor of plain numbers, which each call may write into
            return self._record(torch.ops.aten.clone.default, (args[0].clone(),), {}, varies)
        with self:
            if is_composite(func):  # called by a rewrite, below the layer that would have broken it up
                return func.decompose(*args, **kwargs)
            result = self.rewrite(func, args, kwargs) if varies and self.rewrite else NotImplemented
        return self._record(func, args, kwargs, varies) if result is NotImplemented else result

    def _record(self, func: Any, args: Any, kwargs: dict[str, Any], varies: bool) -> Any:
        name = name_of(func)
        if len(self.graph.nodes) > _MOST_OPERATIONS:
            raise Untraceable(f"has over {_MOST_OPERATIONS:,} operations; write a long loop with ivi.scan")
        if name == "index":
            reads = self._varies(
                [mask for mask in tensors_in(args[1]) if mask.dtype in (torch.bool, torch.uint8)]
            )
        elif (reads := not _DEPENDS_ON_VALUES.isdisjoint(func.tags)) and not varies:
            return func(*args, **kwargs)  # a constant
        if reads:
            raise Untraceable("takes a Python number, or a shape, from the values of a tensor")
        arguments: Any = fx.node.map_aggregate(
            (args, kwargs), lambda item: self.node(item) if isinstance(item, Tensor) else item
        )
        if (
            varies
            and is_mutable(func)
            and any(item.untyped_storage() in self.given for item in tensors_in(args[:1]))
        ):
            raise Untraceable("writes into a tensor that it did not make")
        result = func(*args, **kwargs)
        if varies and not name.startswith("new_") and not name.endswith("_like"):
            self.varying.update(tensor.untyped_storage() for tensor in tensors_in([result]))
        if name == "detach":  # it has done its work, in what autograd left out
            self.nodes[result] = self.nodes[args[0]]
            return result
        node = self.graph.call_function(func, *arguments)
        is_view = func.is_view or name == "_unsafe_view"
        node.meta["size"] = result.numel() if isinstance(result, Tensor) and not is_view else 0
        node.meta["idle"] = name in _KEEP_VALUES and _layout(args[0]) == _layout(result)
        self._note(node, result)
        return result


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.stride(), tensor.storage_offset(), tensor.dtype


def _drop_idle(graph: fx.Graph) -> None:
    """Views that change nothing and, where nothing is written in place, copies that no result needs."""
    calls: list[Any] = [node for node in graph.nodes if "idle" in node.meta]
    writes, output = any(is_mutable(node.target) for node in calls), graph.output_node()
    for node in calls:
        source = node.args[0] if node.meta["idle"] else None
        if source is None or (writes and not node.target.is_view):
            continue
        if output not in node.users or (source.meta.get("size") and output not in source.users):
            node.replace_all_uses_with(source)
            graph.erase_node(node)
