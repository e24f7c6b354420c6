"""What a step does to its arguments, and which other tensors it uses.

A model makes a new closure at each call. One run of it, recorded, tells whether it is a step seen before.
Whatever it computes without its arguments is the same at every step, and so becomes a constant of the loop.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

from inclusive_vi.modelling.batching import Tolerance
from inclusive_vi.modelling.recursion.graph import Body, Untraceable

_READERS = {"item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "data_ptr", "__contains__"}
_READERS |= {"__bool__", "__int__", "__index__", "__float__", "__complex__", "__array__", "__dlpack__"}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_AUTOGRAD = {"grad", "backward", "requires_grad_", "register_hook", "custom_function_call"}
_WRITERS = {"__setitem__"} | {
    f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
}
_PLAIN = (int, bool, str, type(None), type(...), torch.dtype, torch.device, torch.memory_format, torch.layout)


@dataclass(frozen=True)
class Tape:
    """Calls of torch's functions. Equal tapes are equal functions of the arguments and then the constants.

    An argument of a call is a pair of its kind and its content, in which tensors are numbered.
    """

    arguments: int
    calls: tuple[tuple[Any, Any, Any], ...]
    results: Any
    kinds: tuple[tuple[torch.Size, torch.dtype, torch.device], ...]

    def __call__(self, *tensors: Tensor) -> list[Tensor]:
        values, constants = list(tensors[: self.arguments]), tensors[self.arguments :]

        def decode(code: Any) -> Any:
            kind, content = code
            if kind in ("value", "constant"):
                return (values if kind == "value" else constants)[content]
            if kind is slice:
                return slice(*map(decode, content))
            if kind in (tuple, list):
                return kind(map(decode, content))
            return float.fromhex(content) if kind is float else content

        with Tolerance():  # a trace could not turn tolerant later
            for function, args, kwargs in self.calls:
                function = _subscript if function is Tensor.__getitem__ else function
                values.extend(_tensors(function(*decode(args), **dict(decode(kwargs)))))
        return decode(self.results)


class Recording(NamedTuple):
    tape: Tape
    constants: list[Tensor]
    results: Sequence[Tensor]


def record(body: Body, arguments: Sequence[Tensor]) -> Recording:
    with _Recorder(arguments) as recorder:
        results = body(*arguments)
    encoded, constants = recorder.encode(list(results)), list(recorder.constants)
    kinds = tuple([(item.shape, item.dtype, item.device) for item in (*arguments, *constants)])
    return Recording(Tape(len(arguments), tuple(recorder.calls), encoded, kinds), constants, results)


def is_recording() -> bool:
    return any(isinstance(mode, _Recorder) for mode in torch.overrides._get_current_function_mode_stack())


class _Recorder(TorchFunctionMode):
    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.values = {tensor: index for index, tensor in enumerate(arguments)}
        self.count = len(arguments)
        self.constants: dict[Tensor, int] = {}
        self.made: set[Tensor] = set()  # by the step, without its arguments
        self.calls: list[tuple[Any, Any, Any]] = []
        self.setting = _setting()

    def encode(self, item: Any) -> tuple[Any, Any]:
        if isinstance(item, Tensor):
            if item in self.values:
                return "value", self.values[item]
            return "constant", self.constants.setdefault(item, len(self.constants))
        if isinstance(item, float):
            return float, item.hex()  # which tells 0.0 from -0.0, and equals itself when NaN
        if isinstance(item, (tuple, list)):
            return list if isinstance(item, list) else tuple, tuple([self.encode(part) for part in item])
        if isinstance(item, slice):
            return slice, self.encode((item.start, item.stop, item.step))[1]
        if isinstance(item, _PLAIN):
            return type(item), item
        if getattr(item, "shape", None) == ():  # a NumPy scalar
            return self.encode(item.item())
        raise Untraceable(f"passes a {type(item).__name__} to torch")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        given = list(_tensors((args, tuple(kwargs.values()))))
        varies = any(tensor in self.values for tensor in given)
        writes = name in _WRITERS or (name.endswith("_") and not name.endswith("__")) or kwargs.get("inplace")
        if given and (writes or kwargs.get("out") is not None):
            own = given[0] in self.values if varies else given[0] in self.made
            if not own or given[0] in self.constants or not writes:
                raise Untraceable("writes into a tensor that is not made from its arguments")
        if _functorch.maybe_current_level() != self.setting[0] or (
            varies and (name in _AUTOGRAD or _setting() != self.setting)
        ):
            raise Untraceable("uses vmap, a gradient, no_grad or an autograd.Function")
        if varies and (name in _READERS or (name in _BUILDERS and not isinstance(args[-1], Tensor))):
            raise Untraceable("takes a Python value from a tensor, as `if` and `.item()` do")
        result = func(*args, **kwargs)
        results = list(_tensors(result))
        if not varies:
            self.made.update({item for item in results if not item._is_view()}.difference(given))
        elif results or writes:
            self.calls.append((func, self.encode(args), self.encode(tuple(kwargs.items()))))
            for tensor in results:
                self.values[tensor] = self.count
                self.count += 1
        return result


def _setting() -> tuple[int | None, bool]:
    return _functorch.maybe_current_level(), torch.is_grad_enabled()


def _tensors(item: Any) -> Iterator[Tensor]:
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, slice):
        yield from _tensors((item.start, item.stop, item.step))
    elif isinstance(item, (tuple, list)):
        for part in item:
            yield from _tensors(part)


def _subscript(tensor: Tensor, index: Any) -> Tensor:
    """`tensor[index]`, where torch would turn an integer tensor of one entry into a Python number."""
    parts = list(index) if isinstance(index, tuple) else [index]
    axis = 0
    for position, part in enumerate(parts):
        if part is ...:
            axis = tensor.ndim - sum(later is not None for later in parts[position + 1 :])
        elif part is not None:
            if isinstance(part, Tensor) and part.ndim == 0 and part.dtype != torch.bool:
                tensor, parts[position] = torch.ops.aten.index(tensor, [None] * axis + [part.long()[None]]), 0
            axis += 1
    return tensor[tuple(parts)]
