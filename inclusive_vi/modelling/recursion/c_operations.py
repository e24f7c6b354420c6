"""ATen's operations in C. A step with any other runs as its traced graph."""

import operator
import string
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves, tree_map_only

from inclusive_vi.modelling.recursion.c_source import Source, Unsupported, c_type, literal

Arguments = dict[str, Any]

_UNARY = (
    "exp expm1 exp2 log log1p log2 log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
)
_FUNCTIONS = [*_UNARY.split(), "erf", "erfc", "lgamma", "floor", "ceil", "trunc"]

PRELUDE = f"""
#define INFINITY __builtin_inf()
#define NAN __builtin_nan("")
#ifdef VECTOR_MATH
__attribute__((simd("notinbranch"), const)) double exp(double), log(double);
#endif
double {", ".join(f"{name}(double)" for name in _FUNCTIONS)}, rint(double), fabs(double);
double pow(double, double), atan2(double, double);
#define MAX(a, b) (((a) > (b)) | ((a) != (a)) ? (a) : (b))
#define MIN(a, b) (((a) < (b)) | ((a) != (a)) ? (a) : (b))
#define CHECKED(i, low, size) ((i) < (low) || (i) >= (size) ? (failed = 1, 0) : (i) < 0 ? (i) + (size) : (i))
static inline double power(double x, double y) {{
    return y == 2 ? x * x : y == 1 ? x : y == 3 ? x * x * x : y == 0.5 ? sqrt(x) : y == -1 ? 1 / x
        : y == -2 ? 1 / (x * x) : y == -0.5 ? 1 / sqrt(x) : pow(x, y);
}}
static double digamma(double x) {{
    if (x <= 0) return x == 0 ? -1 / x : x == floor(x) ? NAN : digamma(1 - x) - {torch.pi} / tan({torch.pi} * x);
    double total = 0;
    for (; x < 16; x++) total -= 1 / x;
    double r = 1 / (x * x);
    return total + log(x) - 0.5 / x - r * (1./12 - r * (1./120 - r * (1./252 - r * (1./240 - r / 132))));
}}
"""

_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# By the names of the arguments in ATen's schemas.
_POINTWISE = {
    **{name: f"{name}({{self}})" for name in [*_FUNCTIONS, "digamma"]},
    **{name: f"{{self}} {sign} {{other}}" for name, sign in _COMPARISONS.items()},
    "clone": "{self}",
    "_to_copy": "{self}",
    "lift_fresh_copy": "{self}",
    "copy": "{src}",
    "fill": "{value}",
    "add": "{self} + {alpha} * {other}",
    "sub": "{self} - {alpha} * {other}",
    "rsub": "{other} - {alpha} * {self}",
    "mul": "{self} * {other}",
    "div": "{self} / {other}",
    "neg": "-{self}",
    "reciprocal": "1 / {self}",
    "rsqrt": "1 / sqrt({self})",
    "pow": "power({self}, {exponent})",
    "atan2": "atan2({self}, {other})",
    "round": "rint({self})",
    "abs": "{self} <= 0 ? 0 - {self} : {self}",
    "sign": "({self} > 0) - ({self} < 0)",
    "sgn": "({self} > 0) - ({self} < 0)",
    "maximum": "MAX({self}, {other})",
    "minimum": "MIN({self}, {other})",
    "clamp": "MIN(MAX({self}, {min}), {max})",
    "clamp_min": "MAX({self}, {min})",
    "clamp_max": "MIN({self}, {max})",
    "relu": "MAX({self}, 0)",
    "sigmoid": "1 / (1 + exp(-{self}))",
    "where": "{condition} ? {self} : {other}",
    "masked_fill": "{mask} ? {value} : {self}",
    "isnan": "{self} != {self}",
    "isfinite": "fabs({self}) < INFINITY",
    "isinf": "fabs({self}) == INFINITY",
    "logical_not": "!{self}",
    "logical_and": "{self} && {other}",
    "logical_or": "{self} || {other}",
    "bitwise_and": "{self} & {other}",
    "bitwise_or": "{self} | {other}",
    "bitwise_xor": "{self} ^ {other}",
    "bitwise_not": "~{self}",
    "sigmoid_backward": "{grad_output} * (1 - {output}) * {output}",
    "tanh_backward": "{grad_output} * (1 - {output} * {output})",
}
_LAYOUT = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}
# The first value, and how an entry {1} joins the total {0}.
_REDUCTIONS = {
    "sum": ("0", "{0} + {1}"),
    "prod": ("1", "{0} * {1}"),
    "any": ("0", "{0} || {1}"),
    "all": ("1", "{0} && {1}"),
    "amax": (None, "MAX({0}, {1})"),
    "amin": (None, "MIN({0}, {1})"),
}
# Their results depend on no tensor's values.
_FACTORIES = {"scalar_tensor", "arange", "eye", "zero", "empty_strided", "new_empty_strided"} | {
    form.format(name) for name in ("zeros", "ones", "full", "empty") for form in ("{}", "{}_like", "new_{}")
}
# Each entry of their results is zero, or a copy of an entry of an argument.
_REARRANGEMENTS = {"cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"} | {
    f"{view}_{use}" for view in ("select", "slice", "diagonal") for use in ("backward", "scatter")
}


def write_operation(source: Source, node: fx.Node) -> bool:
    """Whether the node needed any code."""
    result = node.meta.get("example")
    if node.op == "get_attr" and isinstance(result, Tensor):
        source.copy(source.declare(result), source.table(result))
    if node.op != "call_function" or node.target is operator.getitem:
        return False
    target: Any = node.target
    if not target._schema.is_mutable and all(map(source.knows, tree_leaves(result))):
        return False  # a view
    name = target.overloadpacket.__name__.removesuffix("_")
    if name not in _WRITERS or target.namespace != "aten":
        raise Unsupported(f"{target} has no C form")
    args, kwargs = fx.node.map_arg((node.args, node.kwargs), lambda given: given.meta["example"])
    arguments = {item.name: item.default_value for item in target._schema.arguments}
    arguments |= dict(zip(arguments, args, strict=False)) | kwargs
    for item in tree_leaves(result):
        source.declare(item)
    _WRITERS[name](source, name, arguments, result)
    return True


def _pointwise(source: Source, name: str, arguments: Arguments, result: Tensor) -> None:
    template = "!{self}" if name == "bitwise_not" and result.dtype == torch.bool else _POINTWISE[name]
    if name == "clamp":
        bounds = {"min": -torch.inf, "max": torch.inf}
        arguments = arguments | {key: bound for key, bound in bounds.items() if arguments[key] is None}
    used = {field for _, field, _, _ in string.Formatter().parse(template) if field}
    if any(value is not None and key not in used | _LAYOUT | {"self"} for key, value in arguments.items()):
        raise Unsupported(f"this form of {name} has no C form")
    common = result
    if name in _COMPARISONS:
        common = result.new_empty((), dtype=torch.result_type(arguments["self"], arguments["other"]))
    cast = f"({c_type(common)})" if common.is_floating_point() else ""
    tensors, fields = [result], {}
    for key in sorted(used):
        if isinstance(arguments[key], Tensor):
            fields[key] = f"({cast}{{{len(tensors)}}})"
            tensors.append(arguments[key])
        else:
            fields[key] = f"({cast}{literal(arguments[key])})"
    source.each(f"{{0}} = {template.format(**fields)};", *tensors)


def _factory(source: Source, name: str, arguments: Arguments, result: Tensor) -> None:
    if name in ("arange", "eye"):
        # Made again, since a later operation may have written into the example.
        given = [value for key, value in arguments.items() if key not in _LAYOUT]
        source.copy(result, source.table(getattr(torch, name)(*given, dtype=result.dtype)))
    else:
        value = arguments.get("fill_value", arguments.get("s", int("ones" in name)))
        source.each(f"{{0}} = {literal(value)};", result)


def _reduction(source: Source, name: str, arguments: Arguments, result: Tensor) -> None:
    values, axes = torch.atleast_1d(arguments["self"]), arguments.get("dim")
    axes = [axes] if isinstance(axes, int) else axes or range(values.ndim)
    reduced = {axis % values.ndim for axis in axes}
    total = result.view([1 if axis in reduced else size for axis, size in enumerate(values.shape)])
    start, combine = _REDUCTIONS[name]
    if start is None:
        source.copy(total, values[tuple(slice(size) for size in total.shape)])
    else:
        source.each(f"{{0}} = {start};", total)
    source.each(f"{{0}} = {combine};", total, values)


def _cumulative_sum(source: Source, name: str, arguments: Arguments, result: Tensor) -> None:
    source.copy(result, arguments["self"])
    along = torch.atleast_1d(result).movedim(arguments["dim"], 0)
    source.each("{0} += {1};", along[1:], along[:-1])


def _product(source: Source, name: str, arguments: Arguments, result: Tensor) -> None:
    left, right = arguments.values()
    source.each("{0} = 0;", result)
    if right.ndim > 1:
        left, right = left[..., None], right[..., None, :, :]
    total = result.unsqueeze(-2 if right.ndim > 1 else -1)
    source.products += total.numel() * right.shape[-2 if right.ndim > 1 else -1]
    source.each("{0} += {1} * {2};", total, left, right)


def _rearrangement(source: Source, name: str, arguments: Arguments, result: Tensor) -> None:
    """Torch rearranges the entries' serial numbers, which shows where each one goes."""
    parts: list[tuple[Tensor, int]] = []

    def numbered(tensor: Tensor) -> Tensor:
        start = parts[-1][1] + parts[-1][0].numel() if parts else 1
        parts.append((tensor, start))
        return torch.arange(start, start + tensor.numel()).view(tensor.shape)

    origins = getattr(torch.ops.aten, name)(*tree_map_only(Tensor, numbered, list(arguments.values())))
    if not origins.all():
        source.each("{0} = 0;", result)
    for tensor, start in parts:
        taken = (origins >= start) & (origins < start + tensor.numel())
        to, at = _positions(result)[taken], _positions(tensor).flatten()[origins[taken] - start]
        if not len(to):
            continue
        views = [_evenly_spaced(result, to), _evenly_spaced(tensor, at)]
        if views[0] is not None and views[1] is not None:
            source.copy(views[0], views[1])
        else:
            ends = [item.as_strided((), ()) for item in (result, tensor)]
            source.each("{0} = {1};", *ends, source.table(to), source.table(at), shifts=("{2}", "{3}"))


def _positions(tensor: Tensor) -> Tensor:
    """Of each entry in memory, from the first."""
    extent = tensor.untyped_storage().nbytes() // tensor.element_size()
    return torch.arange(extent).as_strided(tensor.shape, tensor.stride())


def _evenly_spaced(tensor: Tensor, positions: Tensor) -> Tensor | None:
    gaps = positions.diff().unique().tolist() or [0]
    if len(gaps) > 1 or gaps[0] < 0:
        return None
    return tensor.as_strided(positions.shape, gaps, tensor.storage_offset() + int(positions[0]))


def _indexing(source: Source, name: str, arguments: Arguments, result: Tensor) -> None:
    """Reading or writing at positions that tensors give. One out of range is reported, and not used."""
    reads = name in ("index", "index_select", "gather")
    array = arguments["self"] if reads else result
    if not array.numel() or not array.ndim or arguments.get("reduce") or arguments.get("alpha", 1) != 1:
        raise Unsupported(f"this form of {name} has no C form")
    if name in ("gather", "scatter", "scatter_add"):
        axis, index = arguments["dim"] % array.ndim, arguments["index"]
        strides = [0 if other == axis else stride for other, stride in enumerate(array.stride())]
        view, indices = array.as_strided(index.shape, strides), {axis: index}
    elif "indices" in arguments:
        view, indices = _subscripted(array, arguments["indices"])
    else:
        view, indices = _subscripted(
            array, [None] * (arguments["dim"] % array.ndim) + [arguments["index"].view(-1)]
        )
    shift = " + ".join(
        f"{array.stride(axis)} * CHECKED({{{slot}}}, {-size if 'indices' in arguments else 0}, {size})"
        for slot, (axis, size) in enumerate([(axis, array.shape[axis]) for axis in indices], 2)
    )
    if reads:
        source.each("{1} = {0};", view, result, *indices.values(), shifts=[shift])
        return
    values = next(arguments[key] for key in ("values", "source", "src", "value") if key in arguments)
    if not isinstance(values, Tensor):
        values = source.table(torch.tensor(values, dtype=result.dtype))
    elif "src" in arguments and values.ndim:
        values = values[tuple(slice(size) for size in view.shape)]
    source.copy(result, arguments["self"])
    sign = "+=" if name.endswith("add") or arguments.get("accumulate") else "="
    source.each(f"{{0}} {sign} {{1}};", view, values, *indices.values(), shifts=[shift])


def _subscripted(array: Tensor, subscripts: list[Tensor | None]) -> tuple[Tensor, dict[int, Tensor]]:
    """`array[subscripts]` as if every index were zero, and each indexed axis's indices, to broadcast with it."""
    indices = {axis: index for axis, index in enumerate(subscripts) if index is not None}
    if any(index.dtype in (torch.bool, torch.uint8) for index in indices.values()):
        raise Unsupported("it indexes by a mask")
    others = [(array.shape[axis], array.stride(axis)) for axis in range(array.ndim) if axis not in indices]
    place = min(indices) if max(indices) - min(indices) < len(indices) else 0  # as in NumPy
    block = [(size, 0) for size in torch.broadcast_tensors(*indices.values())[0].shape]
    axes = others[:place] + block + others[place:]
    view = array.as_strided([size for size, _ in axes], [stride for _, stride in axes])
    return view, {axis: index[(..., *[None] * (len(others) - place))] for axis, index in indices.items()}


_WRITERS: dict[str, Callable[[Source, str, Arguments, Any], None]] = {
    **dict.fromkeys(_POINTWISE, _pointwise),
    **dict.fromkeys(_FACTORIES, _factory),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    **dict.fromkeys(_REARRANGEMENTS, _rearrangement),
    **dict.fromkeys(("dot", "mv", "mm", "bmm"), _product),
    **dict.fromkeys(("index", "index_select", "gather"), _indexing),
    **dict.fromkeys(("index_put", "_index_put_impl", "index_add", "scatter", "scatter_add"), _indexing),
    "cumsum": _cumulative_sum,
}


@cache
def rewrites() -> dict[Any, Any]:
    """Other operations in terms of those above, mostly as torch itself defines them."""
    from torch._decomp import decomposition_table

    aten = torch.ops.aten
    known = {
        operation: rewrite
        for operation, rewrite in decomposition_table.items()
        if isinstance(operation, torch._ops.OpOverload)
        and operation.overloadpacket.__name__ in _DECOMPOSED
        and "out" not in operation._overloadname
    }
    return known | {
        aten.log_sigmoid.default: lambda values: aten.log_sigmoid_forward(values)[0],
        aten.max.default: torch.amax,
        aten.min.default: torch.amin,
        aten.mean.default: lambda values, dtype=None: values.sum(dtype=dtype) / values.numel(),
        aten.mean.dim: _mean,
    }


def _mean(values: Tensor, dim: Any, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = values.sum(dim, keepdim, dtype=dtype)
    return total / (values.numel() / max(1, total.numel()))


_DECOMPOSED = {
    *("logsumexp", "logaddexp", "xlogy", "special_xlog1py", "nan_to_num", "lerp", "addcmul", "addcdiv"),
    *(
        "addmm",
        "addmv",
        "trace",
        "binary_cross_entropy_with_logits",
        "log_sigmoid_forward",
        "log_sigmoid_backward",
    ),
    *(
        "_softmax",
        "_softmax_backward_data",
        "_log_softmax",
        "_log_softmax_backward_data",
        "threshold_backward",
    ),
    *(
        f"{name}{use}"
        for name in ("softplus", "silu", "gelu", "elu", "leaky_relu", "logit")
        for use in ("", "_backward")
    ),
}
