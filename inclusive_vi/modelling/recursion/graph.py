"""One step of a loop as a flat graph of ATen operations, each with an example of its result.

`make_fx` does the same, but takes a second to import and milliseconds for each operation.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

Body = Callable[..., Sequence[Tensor]]
T = TypeVar("T")

_DEPENDS_ON_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Untraceable(Exception):
    """One trace cannot stand for every step. The message completes "the step ..."."""


def apart(function: Callable[[], T]) -> T:
    """Call outside any `vmap`, trace or gradient mode of the caller: torch keeps those for each thread."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def storage(tensor: Tensor) -> int:
    """The same for a tensor and its views."""
    return tensor.untyped_storage()._cdata


def trace_step(
    body: Body, examples: Sequence[Tensor], rewrites: Mapping[Any, Any] | None = None
) -> fx.GraphModule:
    """Inputs and results are contiguous, and share no memory. `node.meta["example"]` is a node's value."""

    def run() -> fx.GraphModule:
        inputs = [example.detach().clone(memory_format=torch.contiguous_format) for example in examples]
        with _Tracer(inputs, rewrites or {}) as tracer:
            results = [result.clone(memory_format=torch.contiguous_format) for result in body(*inputs)]
        tracer.graph.output([tracer.node(result) for result in results])
        tracer.graph.eliminate_dead_code()
        return fx.GraphModule(tracer.constants, tracer.graph)

    return apart(run)


class _Tracer(TorchDispatchMode):
    def __init__(self, inputs: list[Tensor], rewrites: Mapping[Any, Any]) -> None:
        super().__init__()
        self.graph, self.rewrites = fx.Graph(), rewrites
        self.constants: dict[str, Tensor] = {}
        self.nodes: dict[Tensor, fx.Node] = {}
        self.given = {storage(tensor) for tensor in inputs}
        for index, tensor in enumerate(inputs):
            self._note(self.graph.placeholder(f"input_{index}"), tensor)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import Dynamo, which takes seconds

    def node(self, tensor: Tensor) -> fx.Node:
        if tensor not in self.nodes:
            name = f"constant_{len(self.constants)}"
            self.constants[name] = tensor
            self.given.add(storage(tensor))
            self._note(self.graph.create_node("get_attr", name), tensor)
        return self.nodes[tensor]

    def _note(self, node: fx.Node, value: Any) -> None:
        node.meta["example"] = value
        if isinstance(value, Tensor):
            self.nodes[value] = node
        elif isinstance(value, (tuple, list)):
            for index, item in enumerate(value):
                self._note(self.graph.call_function(operator.getitem, (node, index)), item)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in self.rewrites:
            with self:
                result = self.rewrites[func](*args, **kwargs)
            if result is not NotImplemented:
                return result
        if func is torch.ops.aten._linalg_check_errors.default:
            return None  # a draw whose matrix is singular gets NaN, and the others go on
        if _reads_values(func, args):
            raise Untraceable("takes a Python number, or a shape, from the values of a tensor")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("draws random numbers")
        arguments = tree_map_only(Tensor, self.node, (args, kwargs))
        if func._schema.is_mutable and (torch.Tag.inplace_view in func.tags or "out" in kwargs):
            return self._reshaped_in_place(func, args, kwargs, arguments)
        if func._schema.is_mutable and storage(args[0]) in self.given:
            raise Untraceable("writes into a tensor that it did not make")
        result = func(*args, **kwargs)
        # Detaching has done its work by now, in what autograd left out.
        same = func is torch.ops.aten.detach.default
        node = arguments[0][0] if same else self.graph.call_function(func, *arguments)
        if same:
            self.nodes[result] = node
        else:
            self._note(node, result)
        return result

    def _reshaped_in_place(self, func: Any, args: Any, kwargs: Any, arguments: Any) -> Tensor:
        """As `matmul` does with `squeeze_`. The earlier nodes' examples must keep their shapes."""
        view = getattr(torch.ops.aten, func.overloadpacket.__name__.removesuffix("_"), None)
        if "out" in kwargs or view is None or not getattr(view, func._overloadname).is_view:
            raise Untraceable(f"uses {func}")
        before = torch.ops.aten.alias(args[0])
        for node in self.graph.nodes:
            if node.meta["example"] is args[0]:
                node.meta["example"] = before
        result = func(*args, **kwargs)
        self._note(self.graph.call_function(getattr(view, func._overloadname), *arguments), result)
        return result


def _reads_values(func: Any, args: Any) -> bool:
    if func is torch.ops.aten.index.Tensor:
        return any(index is not None and index.dtype in (torch.bool, torch.uint8) for index in args[1])
    return not _DEPENDS_ON_VALUES.isdisjoint(func.tags)
