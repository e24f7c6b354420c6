"""What a step does to its arguments, and which other tensors it uses.

A model makes a new closure at each call. One run of it, recorded, tells whether it is a step seen before.
Whatever it computes without its arguments is the same at every step, and so becomes a constant of the loop.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from inclusive_vi.compiling.tracing import Function, Untraceable
from inclusive_vi.modelling.overrides.operations import Tolerance, writes
from inclusive_vi.torch_internals.batches import current_level
from inclusive_vi.torch_internals.dispatch import base_of, function_modes
from inclusive_vi.torch_internals.trees import tensors_in

_READERS = {"item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "data_ptr", "__contains__"}
_READERS |= {"__bool__", "__int__", "__index__", "__float__", "__complex__", "__array__", "__dlpack__"}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_AUTOGRAD = {"grad", "backward", "requires_grad_", "register_hook", "custom_function_call"}
_UPDATES = {
    f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or")
}
_PLAIN = (int, bool, str, type(None), type(...), torch.dtype, torch.device, torch.memory_format, torch.layout)


@dataclass(frozen=True)
class Tape:
    """Calls of torch's functions. Equal tapes are equal functions of the arguments and then the constants.

    An argument of a call is a pair of its kind and its content, in which tensors are numbered. `double` is
    that of the `Tolerance` under which the calls were made.
    """

    arguments: int
    calls: tuple[tuple[Any, Any, Any], ...]
    results: Any
    kinds: tuple[tuple[torch.Size, torch.dtype, torch.device], ...]
    double: bool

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

        with Tolerance(self.double):  # a trace could not turn tolerant later
            for function, args, kwargs in self.calls:
                values.extend(tensors_in([function(*decode(args), **dict(decode(kwargs)))]))
        return decode(self.results)


class Recording(NamedTuple):
    tape: Tape
    constants: list[Tensor]
    results: Sequence[Tensor]


def record(body: Function, arguments: Sequence[Tensor]) -> Recording:
    with _Recorder(arguments) as recorder:
        results = body(*arguments)
    encoded, constants = recorder.encode(list(results)), recorder.constants
    kinds = tuple([(item.shape, item.dtype, item.device) for item in (*arguments, *constants)])
    double = any(mode.double for mode in function_modes() if isinstance(mode, Tolerance))
    return Recording(Tape(len(arguments), tuple(recorder.calls), encoded, kinds, double), constants, results)


def is_recording() -> bool:
    return any(isinstance(mode, _Recorder) for mode in function_modes())


class _Recorder(TorchFunctionMode):
    """Tensors are known by their ids, so it holds on to every one that it has named."""

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.values = list(arguments)
        self.constants: list[Tensor] = []
        self.codes = {id(tensor): ("value", index) for index, tensor in enumerate(arguments)}
        self.varying = set(self.codes)
        # Made by the step without its arguments, and still its own to write into.
        self.made: dict[int, Tensor] = {}
        self.calls: list[tuple[Any, Any, Any]] = []
        self.level, self.grad_enabled = current_level(), torch.is_grad_enabled()

    def encode(self, item: Any) -> tuple[Any, Any]:
        if id(item) in self.codes:
            return self.codes[id(item)]
        if isinstance(item, (tuple, list)):
            return list if isinstance(item, list) else tuple, tuple([self.encode(part) for part in item])
        if isinstance(item, float):
            return float, item.hex()  # which tells 0.0 from -0.0, and equals itself when NaN
        if isinstance(item, _PLAIN):
            return type(item), item
        if isinstance(item, slice):
            return slice, self.encode((item.start, item.stop, item.step))[1]
        if isinstance(item, Tensor):
            self.made.pop(id(item), None)
            self.constants.append(item)
            return self.codes.setdefault(id(item), ("constant", len(self.constants) - 1))
        if getattr(item, "shape", None) == ():  # a NumPy scalar
            return self.encode(item.item())
        raise Untraceable(f"passes a {type(item).__name__} to torch")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        given = tensors_in((*args, *kwargs.values()))
        varies = not self.varying.isdisjoint(map(id, given))
        if current_level() != self.level or (
            varies and (name in _AUTOGRAD or torch.is_grad_enabled() != self.grad_enabled)
        ):
            raise Untraceable("uses vmap, a gradient, no_grad or an autograd.Function")
        if varies and (name in _READERS or (name in _BUILDERS and not isinstance(args[-1], Tensor))):
            raise Untraceable("takes a Python value from a tensor, as `if`, `.item()` and validate_args do")
        if kwargs.get("out") is not None:
            raise Untraceable("passes out= to torch")
        in_place = writes(name) or name in _UPDATES or kwargs.get("inplace")
        if in_place and given and id(given[0]) not in self.varying:
            if id(given[0]) not in self.made:
                raise Untraceable("writes into a view, or into a tensor from outside it")
            if varies:  # as `change = torch.zeros(2); change[0] = ...` does
                self._note(Tensor.clone, (given[0].clone(),), {}, given[:1])
        if varies and name == "__getitem__" and any(item.ndim == 0 for item in given[1:]):
            func = _subscript
        result = func(*args, **kwargs)
        results = tensors_in((result,))
        if varies and (results or in_place):
            self._note(func, args, kwargs, results)
        elif any(base_of(item) is not None for item in results):
            for base in given:  # a later write would change the view too
                self.made.pop(id(base), None)
        else:
            self.made |= {id(item): item for item in results if id(item) not in map(id, given)}
        return result

    def _note(self, func: Any, args: Any, kwargs: dict[str, Any], results: list[Tensor]) -> None:
        self.calls.append((func, self.encode(args), self.encode(tuple(kwargs.items()))))
        for tensor in results:
            self.codes[id(tensor)] = ("value", len(self.values))
            self.varying.add(id(tensor))
            self.values.append(tensor)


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
