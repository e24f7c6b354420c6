"""torch's operations as statements. One that has no rule here is first broken up by torch's decompositions."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx

from inclusive_vi.compiling.composites import COMPOSITES
from inclusive_vi.compiling.lookups import LOOKUPS, MOVES, look_up, move, search_sorted
from inclusive_vi.compiling.recording import Picked, Recording
from inclusive_vi.compiling.statements import NotCompilable
from inclusive_vi.compiling.tracing import Function, Trace
from inclusive_vi.torch_internals.dispatch import decomposition, in_order, is_mutable, name_of
from inclusive_vi.torch_internals.trees import tensors_in

_UNARY = ["abs", "sqrt", "floor", "ceil", "trunc", "exp", "exp2", "expm1", "log", "log1p", "sigmoid"]
_UNARY += ["lgamma", "digamma", "erf", "erfc", "erfinv"]
_UNARY += [form.format(name) for name in ("sin", "cos", "tan") for form in ("{}", "a{}", "{}h", "a{}h")]
_REMAINDER = "(fmod({0}, {1}) + truth(fmod({0}, {1}) * {1} < 0) * {1})"
#: Formulas of an operation's arguments, in the order of its schema. prelude.h has the functions.
_POINTWISE = {
    "clone": "{0}",
    "add": "{0} + {2} * {1}",
    "sub": "{0} - {2} * {1}",
    "rsub": "{1} - {2} * {0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "reciprocal": "1.0 / {0}",
    "rsqrt": "1.0 / sqrt({0})",
    "sign": "truth({0} > 0) - truth({0} < 0)",
    "sgn": "truth({0} > 0) - truth({0} < 0)",
    "where": "{0} != 0 ? {1} : {2}",
    "masked_fill": "{1} != 0 ? {2} : {0}",
    "xlogy": "{0} == 0 && {1} == {1} ? all(0) : {0} * log({1})",
    "special_xlog1py": "{0} == 0 && {1} == {1} ? all(0) : {0} * log1p({1})",
    "sigmoid_backward": "{0} * {1} * (1.0 - {1})",
    "tanh_backward": "{0} * (1.0 - {1} * {1})",
    "softplus": "{0} * {1} > {2} ? {0} : softplus({0} * {1}) / {1}",
    "softplus_backward": "{1} * {2} > {3} ? {0} : {0} * sigmoid({1} * {2})",
    "log_sigmoid_backward": "{0} * sigmoid(-{1})",
    "logaddexp": "{0} == {1} ? {0} + 0.6931471805599453 : maximum({0}, {1}) + softplus(-abs({0} - {1}))",
    "clamp_min": "maximum({0}, {1})",
    "clamp_max": "minimum({0}, {1})",
    "isnan": "truth({0} != {0})",
    "isinf": "truth(abs({0}) == INFINITE)",
    "logical_not": "truth({0} == 0)",
    "logical_and": "truth({0} != 0 && {1} != 0)",
    "logical_or": "truth({0} != 0 || {1} != 0)",
    **{
        name: f"truth({{0}} {sign} {{1}})"
        for name, sign in {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()
    },
    "remainder": _REMAINDER,
    "floor_divide": f"rint(({{0}} - {_REMAINDER}) / {{1}})",
    "round": "rint({0})",
    "log2": "log({0}) * 1.4426950408889634",
    "log10": "log({0}) * 0.4342944819032518",
    "special_i0e": "scaled_bessel<0>({0})",
    "special_i1e": "scaled_bessel<1>({0})",
    "i0": "scaled_bessel<0>({0}) * exp(abs({0}))",
    "special_i1": "scaled_bessel<1>({0}) * exp(abs({0}))",
    "igamma": "incomplete_gamma<false>({0}, {1})",
    "igammac": "incomplete_gamma<true>({0}, {1})",
    **{name: f"{name}({{0}}, {{1}})" for name in ("maximum", "minimum", "atan2", "fmod", "hypot")},
    **{name: f"{name}({{0}})" for name in _UNARY},
    **{f"special_{name}": f"{name}({{0}})" for name in ("erfcx", "log_ndtr", "ndtri")},
}
_POWERS = {0: "all(1)", 1: "{0}", 2: "{0} * {0}", 3: "{0} * {0} * {0}", 0.5: "sqrt({0})"}
#: Where each starts, and how it takes in the next number.
_REDUCTIONS = {
    "sum": (0.0, "{0} + {1}"),
    "prod": (1.0, "{0} * {1}"),
    "amax": (-math.inf, "maximum({0}, {1})"),
    "amin": (math.inf, "minimum({0}, {1})"),
    "any": (0.0, "truth({0} != 0 || {1} != 0)"),
    "all": (1.0, "truth({0} != 0 && {1} != 0)"),
}
_ACCUMULATIONS = {"cumsum": "{0} + {1}", "cumprod": "{0} * {1}", "logcumsumexp": _POINTWISE["logaddexp"]}
_FILLS = ("copy_", "fill_", "zero_")
_LONGEST_UNROLLED, _LONGEST_SUM, _FITS_THE_CACHE = 8, 64, 256

Rule = Callable[..., None]
#: By the name of the operation. Each is given the recording, that name, the result and the arguments.
RULES: dict[str, Rule] = {"searchsorted": search_sorted}
RULES |= dict.fromkeys(LOOKUPS, look_up) | dict.fromkeys(MOVES, move)


def record(recording: Recording, function: Function, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Trace the function, and add the statements that give its results from these contiguous inputs."""
    trace = Trace(function, inputs, _simplified)
    trace.refuse_randomness()
    nodes: list[Any] = list(trace.graph.nodes)
    values = dict(zip(nodes, inputs, strict=False))
    for node in nodes[len(inputs) : -1]:
        if node.op == "get_attr":
            values[node] = trace.constants[node.target]
        else:
            values[node] = _run(recording, node.target, *fx.map_arg((node.args, node.kwargs), values.get))
    return [values[node] for node in nodes[-1].args[0]]


def _needs_no_rule(func: Any) -> bool:
    """It makes a view, or reads only the shape of its argument."""
    name = name_of(func)
    views = func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view"
    return views or name.startswith("new_") or name.endswith("_like")


def _simplified(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    name = name_of(func)
    if name in RULES or name in _FILLS or _needs_no_rule(func):
        return NotImplemented
    if "index_put_" in name:  # its private form has one argument more
        return args[0].copy_(torch.ops.aten.index_put(*args[:4]))
    if name.endswith("_"):
        return args[0].copy_(getattr(torch.ops.aten, name[:-1])(*args, **kwargs))
    if name in COMPOSITES:
        return COMPOSITES[name](*in_order(func, args, kwargs))
    simpler = decomposition(func) if func.namespace == "aten" else None
    return simpler(*args, **kwargs) if simpler else NotImplemented


@torch.no_grad()
def _run(recording: Recording, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Run the operation, and record it if it depends on the inputs."""
    varies = any(map(recording.varies, tensors_in((args, *kwargs.values()))))
    if func is operator.getitem or not varies or _needs_no_rule(func):
        return func(*args, **kwargs)
    name = name_of(func)
    if name in _FILLS:
        recording.adopt(args[0])
        recording.assign(args[0], "{0}", args[1] if len(args) > 1 else 0.0)
        return func(*args, **kwargs)
    if name not in RULES or is_mutable(func):
        raise NotCompilable(f"there is no compiled rule for the operation '{name.removeprefix('special_')}'")
    result = func(*args, **kwargs)
    RULES[name](recording, name, result, *in_order(func, args, kwargs))
    return result


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


@_rule(*_POINTWISE)
def _pointwise(recording: Recording, name: str, result: Tensor, *given: Any) -> None:
    formula = _POINTWISE[name]
    used = [value for place, value in enumerate(given) if f"{{{place}}}" in formula]
    if name == "div" and given[2:] and given[2]:  # with a rounding mode
        formula = f"{given[2]}({formula})" if given[2] == "trunc" else _POINTWISE["floor_divide"]
    if result.dtype == torch.bool and name == "add":
        formula = f"truth({formula} != 0)"
    if name == "round" and any(given[1:]):
        raise NotCompilable("there is no compiled rule for rounding to decimals")
    recording.assign(result, formula, *used)


@_rule("bitwise_and", "bitwise_or", "bitwise_not")
def _bitwise(recording: Recording, name: str, result: Tensor, *given: Any) -> None:
    if result.dtype != torch.bool:
        raise NotCompilable("it works on the bits of integers")
    _pointwise(recording, name.replace("bitwise", "logical"), result, *given)


@_rule("_to_copy")
def _convert(recording: Recording, name: str, result: Tensor, source: Tensor, *options: Any) -> None:
    if source.is_floating_point() and not (result.is_floating_point() or result.dtype == torch.bool):
        # What NaN and numbers out of range become depends on the processor, so torch is asked.
        beyond = source.new_tensor([math.nan, math.inf, -math.inf]).to(result.dtype).tolist()
        formula = "{0} != {0} ? {1} : abs({0}) < {4} ? trunc({0}) : {0} > 0 ? {2} : {3}"
        return recording.assign(result, formula, source, *beyond, torch.iinfo(result.dtype).max + 1)
    recording.assign(result, "truth({0} != 0)" if result.dtype == torch.bool else "{0}", source)


@_rule("pow")
def _power(recording: Recording, name: str, result: Tensor, base: Any, exponent: Any) -> None:
    if isinstance(exponent, Tensor) or abs(exponent) not in _POWERS:
        return recording.assign(result, "pow({0}, {1})", base, exponent)
    formula = _POWERS[abs(exponent)]
    recording.assign(result, f"1.0 / ({formula})" if exponent < 0 else formula, base)


@_rule("polygamma")
def _polygamma(recording: Recording, name: str, result: Tensor, order: int, value: Tensor) -> None:
    if order > 1:
        raise NotCompilable(f"there is no compiled rule for 'polygamma' of order {order}")
    recording.assign(result, "trigamma({0})" if order else "digamma({0})", value)


@_rule("clamp")
def _clamp(recording: Recording, name: str, result: Tensor, value: Tensor, low: Any, high: Any) -> None:
    bounds = -math.inf if low is None else low, math.inf if high is None else high
    recording.assign(result, "minimum(maximum({0}, {1}), {2})", value, *bounds)


@_rule("nan_to_num")
def _finite(recording: Recording, name: str, result: Tensor, value: Tensor, *fills: Any) -> None:
    largest = torch.finfo(value.dtype).max
    fills = tuple(
        usual if fill is None else fill for fill, usual in zip(fills, (0.0, largest, -largest), strict=True)
    )
    recording.assign(
        result, "{0} != {0} ? {1} : {0} == INFINITE ? {2} : {0} == -INFINITE ? {3} : {0}", value, *fills
    )


@_rule("log_sigmoid_forward")
def _log_sigmoid(recording: Recording, name: str, results: tuple[Tensor, Tensor], value: Tensor) -> None:
    recording.assign(results[0], "-softplus(-{0})", value)


@_rule(*_REDUCTIONS)
def _reduce(
    recording: Recording, name: str, result: Tensor, source: Tensor, axes: Any = None, *options: Any
) -> None:
    axes = (
        [axes]
        if isinstance(axes, int)
        else axes
        if isinstance(axes, list | tuple) and axes
        else range(source.ndim)
    )
    reduced = {axis % max(source.ndim, 1) for axis in axes}
    kept = result.view([1 if axis in reduced else size for axis, size in enumerate(source.shape)])
    if result.numel() == source.numel() and name not in ("any", "all"):
        return recording.assign(kept, "{0}", source)
    start, formula = _REDUCTIONS[name]
    recording.assign(result, "{0}", start)
    recording.assign(kept.expand(source.shape), formula, kept, source)


@_rule(*_ACCUMULATIONS)
def _accumulate(recording: Recording, name: str, result: Tensor, source: Tensor, axis: int, *_: Any) -> None:
    result, source = (torch.atleast_1d(tensor).movedim(axis, 0) for tensor in (result, source))
    recording.assign(result[0], "{0}", source[0])
    recording.assign(result[1:], _ACCUMULATIONS[name], result[:-1], source[1:])


@_rule("mm", "bmm", "mv", "dot")
def _product(recording: Recording, name: str, result: Tensor, left: Tensor, right: Tensor) -> None:
    if right.ndim == 1:
        left, right = torch.atleast_2d(left), right[:, None]
        result = result.view(len(left), 1)
    inner, outer = left.shape[-1], result.numel()
    if (
        0 < inner <= (_LONGEST_SUM if outer > _FITS_THE_CACHE else _LONGEST_UNROLLED)
    ):  # so that it joins the loop over rows
        terms = " + ".join(f"{{{2 * index}}} * {{{2 * index + 1}}}" for index in range(inner))
        pairs = [(left[..., index, None], right[..., None, index, :]) for index in range(inner)]
        return recording.assign(result, terms, *(factor for pair in pairs for factor in pair))
    recording.assign(result, "{0}", 0.0)
    total, left, right = torch.broadcast_tensors(
        result[..., None], left[..., None, :], right.mT[..., None, :, :]
    )
    if outer <= _LONGEST_UNROLLED:
        for sums, *factors in zip(
            *(
                [tensor[index] for index in map(tuple, torch.ones(result.shape).nonzero().tolist())]
                for tensor in (total, left, right)
            ),
            strict=True,
        ):
            recording.assign(sums, "{0} + {1} * {2}", sums, *factors)
        return
    if outer <= _FITS_THE_CACHE:  # with the sum outermost, no addition waits for the last
        total, left, right = (tensor.movedim(-1, 0) for tensor in (total, left, right))
    recording.assign(total, "{0} + {1} * {2}", total, left, right)


@_rule("cat", "stack")
def _join(recording: Recording, name: str, result: Tensor, pieces: list[Tensor], axis: int) -> None:
    pieces = [piece.unsqueeze(axis) if name == "stack" else piece for piece in pieces if piece.numel()]
    for part, piece in zip(result.split([piece.shape[axis] for piece in pieces], axis), pieces, strict=True):
        recording.assign(part, "{0}", piece)


@_rule("slice_backward", "select_backward", "diagonal_backward")
def _embed(recording: Recording, name: str, result: Tensor, piece: Tensor, shape: Any, *where: Any) -> None:
    part = getattr(torch.ops.aten, name.removesuffix("_backward"))(result, *where)
    if part.numel() < result.numel():
        recording.assign(result, "{0}", 0.0)
    recording.assign(part, "{0}", piece)


@_rule("constant_pad_nd")
def _pad(
    recording: Recording, name: str, result: Tensor, source: Tensor, widths: list[int], fill: float
) -> None:
    recording.assign(result, "{0}", fill)
    for axis, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        kept = source.shape[-axis] + min(before, 0) + min(after, 0)  # a negative width crops
        result, source = (
            result.narrow(-axis, max(before, 0), kept),
            source.narrow(-axis, max(-before, 0), kept),
        )
    recording.assign(result, "{0}", source)


@_rule("linalg_cholesky_ex")
def _cholesky(
    recording: Recording, name: str, results: Any, matrix: Tensor, upper: bool, check: bool
) -> None:
    factor, failed = results
    lower, matrix = (factor.mT, matrix.mT) if upper else (factor, matrix)
    _on_matrices(recording, "factorise", [matrix.shape[-1]], lower, matrix)
    diagonal = factor.diagonal(0, -2, -1)
    recording.assign(failed, "{0}", 0.0)
    recording.assign(
        failed[..., None].expand(diagonal.shape), "{1} > 0 ? {0} : all(1)", failed[..., None], diagonal
    )


@_rule("linalg_solve_triangular")
def _solve_triangular(recording: Recording, name: str, result: Tensor, *given: Any) -> None:
    matrix, right, upper, left, unit = given
    if not left:
        result, matrix, right, upper = result.mT, matrix.mT, right.mT, not upper
    _on_matrices(recording, "substitute", [*result.shape[-2:], upper, unit], result, matrix, right)


def _on_matrices(recording: Recording, function: str, options: list[int], *matrices: Tensor) -> None:
    """Call a template of prelude.h, which writes the first of the matrices, once for each in a batch."""
    recording.array(matrices[0])
    numbers = [*options, *(stride for matrix in matrices for stride in matrix.stride()[-2:])]
    corners = [Picked(matrix[..., 0, 0]) for matrix in matrices]
    addresses = ", ".join(f"{{{place}}}" for place in range(len(corners)))
    recording.assign(
        corners[0], f"{function}<{', '.join(str(int(n)) for n in numbers)}>({addresses})", *corners
    )
