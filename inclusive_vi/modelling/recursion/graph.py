"""One step of a loop as a flat graph of ATen operations.

`make_fx` does the same, but takes a second to import and milliseconds for each operation.
"""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

Body = Callable[..., Sequence[Tensor]]
T = TypeVar("T")

_KEEP_VALUES = {getattr(torch.ops.aten, name).default for name in ("clone", "view", "expand", "alias")}
_DEPENDS_ON_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Untraceable(Exception):
    """One trace cannot stand for every step. The message completes "the step ..."."""


def apart(function: Callable[[], T]) -> T:
    """Call outside any `vmap`, trace or gradient mode of the caller: torch keeps those for each thread."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def _storage(tensor: Tensor) -> int:
    """The same for a tensor and its views."""
    return tensor.untyped_storage()._cdata


class Traced(NamedTuple):
    """With the results for the examples, and the size of each operation's result: zero for a view."""

    graph: fx.GraphModule
    results: list[Tensor]
    sizes: list[int]


def trace_step(body: Body, examples: Sequence[Tensor]) -> Traced:
    """The graph's inputs and results are contiguous, and share no memory."""

    def run() -> Traced:
        inputs = [example.detach().clone(memory_format=torch.contiguous_format) for example in examples]
        with _Tracer(inputs) as tracer:
            results = [result.clone(memory_format=torch.contiguous_format) for result in body(*inputs)]
        graph = tracer.graph
        graph.output([tracer.node(result) for result in results])
        graph.eliminate_dead_code()
        _drop_idle(graph)
        sizes = [node.meta["size"] for node in graph.nodes if "size" in node.meta]
        return Traced(fx.GraphModule(tracer.constants, graph), [item.detach() for item in results], sizes)

    return apart(run)


class _Tracer(TorchDispatchMode):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.constants: dict[str, Tensor] = {}
        self.nodes: dict[Tensor, fx.Node] = {}
        self.given = {_storage(tensor) for tensor in inputs}
        for index, tensor in enumerate(inputs):
            self._note(self.graph.placeholder(f"input_{index}"), tensor)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import Dynamo, which takes seconds

    def node(self, tensor: Tensor) -> fx.Node:
        if tensor not in self.nodes:
            name = f"constant_{len(self.constants)}"
            self.constants[name] = tensor
            self.given.add(_storage(tensor))
            self._note(self.graph.create_node("get_attr", name), tensor)
        return self.nodes[tensor]

    def _note(self, node: fx.Node, value: Any) -> None:
        if isinstance(value, Tensor):
            self.nodes[value] = node
        elif isinstance(value, (tuple, list)):
            for index, item in enumerate(value):
                self._note(self.graph.call_function(operator.getitem, (node, index)), item)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.ops.aten._linalg_check_errors.default:
            return None  # a draw whose matrix is singular gets NaN, and the others go on
        if _reads_values(func, args):
            raise Untraceable("takes a Python number, or a shape, from the values of a tensor")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("draws random numbers")
        arguments = tree_map_only(Tensor, self.node, (args, kwargs))
        if func._schema.is_mutable and _storage(args[0]) in self.given:
            raise Untraceable("writes into a tensor that it did not make")
        result = func(*args, **kwargs)
        if func is torch.ops.aten.detach.default:  # it has done its work, in what autograd left out
            self.nodes[result] = self.nodes[args[0]]
            return result
        node = self.graph.call_function(func, *arguments)
        is_view = func.is_view or func is torch.ops.aten._unsafe_view.default
        node.meta["size"] = result.numel() if isinstance(result, Tensor) and not is_view else 0
        node.meta["idle"] = func in _KEEP_VALUES and _same_layout(args[0], result)
        self._note(node, result)
        return result


def _same_layout(given: Tensor, result: Tensor) -> bool:
    return given.shape == result.shape and given.stride() == result.stride()


def _drop_idle(graph: fx.Graph) -> None:
    """Views that change nothing and, where nothing is written in place, copies that no result needs."""
    calls: list[Any] = [node for node in graph.nodes if "idle" in node.meta]
    writes, output = any(node.target._schema.is_mutable for node in calls), graph.output_node()
    for node in calls:
        source = node.args[0] if node.meta["idle"] else None
        if source is None or (writes and not node.target.is_view):
            continue
        if output not in node.users or (source.meta.get("size") and output not in source.users):
            node.replace_all_uses_with(source)
            graph.erase_node(node)


def _reads_values(func: Any, args: Any) -> bool:
    if func is torch.ops.aten.index.Tensor:
        return any(index is not None and index.dtype in (torch.bool, torch.uint8) for index in args[1])
    return not _DEPENDS_ON_VALUES.isdisjoint(func.tags)
