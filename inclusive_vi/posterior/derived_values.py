"""A user's function of one draw, on many draws."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.modelling.batching import Batcher
from inclusive_vi.modelling.latent import Latent, Space, Values

_DRAWS_PER_CALL = 1024


def evaluate(function: Callable[[Values], Any], space: Space, points: Tensor) -> Tensor:
    """At unconstrained points (..., size), as floats: (..., *shape). In a loop, if `vmap` cannot batch it."""
    _require_function("expect", function, space)
    shapes: set[tuple[int, ...]] = set()

    def checked(z: Values) -> Tensor:
        # Copies, so that a function that works in place cannot alter the stored draws.
        result = _as_numbers(function({name: value.clone() for name, value in z.items()}), points)
        shapes.add(tuple(result.shape))
        if len(shapes) > 1:
            raise InclusiveVIError(
                "The function must return one shape for every draw, but returned "
                f"{' and '.join(map(str, shapes))}. Use torch.where rather than a mask."
            )
        return result

    batcher = Batcher()  # not the model's, which may loop when this need not, or the reverse
    pieces = points.reshape(-1, space.size).split(_DRAWS_PER_CALL)
    for batcher.tolerant, batcher.looped in ((False, False), (True, False), (True, True)):
        try:
            values = torch.cat([batcher(checked, space.constrain(piece)) for piece in pieces])
            break
        except InclusiveVIError:
            raise
        except Exception as error:
            if not batcher.looped:
                continue
            if isinstance(error, KeyError) and error.args and error.args[0] not in space.latents:
                raise InclusiveVIError(
                    f"The function asked for {error}, which is not a latent. "
                    f"{suggest(str(error.args[0]), space.latents)}"
                ) from error
            given = ", ".join(f"'{name}' {latent.shape}" for name, latent in space.latents.items())
            raise InclusiveVIError(
                f"The function failed on one draw, a dict of tensors {given}. {type(error).__name__}: {error}"
            ) from error
    return values.reshape((*points.shape[:-1], *values.shape[1:]))


def named_quantities(
    function: Callable[[Values], Any], space: Space, points: Tensor
) -> tuple[list[str], Tensor]:
    """`evaluate` for a function that may return a dict: a name for each entry, and values (..., names)."""
    _require_function("summary", function, space)
    forms: list[dict[str, Latent]] = []

    def side_by_side(z: Values) -> Tensor:
        result = function(z)
        named = result if isinstance(result, Mapping) and result else {"value": result}
        parts = {str(name): _as_numbers(part, points) for name, part in named.items()}
        form = {name: Latent(tuple(part.shape)) for name, part in parts.items()}
        if forms and list(form.items()) != list(forms[0].items()):
            raise InclusiveVIError("The function must return the same names and shapes for every draw.")
        forms[:] = [form]
        return torch.cat([part.reshape(-1) for part in parts.values()])

    values = evaluate(side_by_side, space, points)
    return Space(forms[0]).names, values


def _require_function(method: str, function: Any, space: Space) -> None:
    if not callable(function):
        raise InclusiveVIError(
            f"{method} takes a function of one draw, such as lambda z: z['{next(iter(space.latents))}'] > 0, "
            f"not a {type(function).__name__}."
        )


def require_defined(finite: Tensor) -> None:
    """`finite` says of each posterior draw whether the function was finite there."""
    if not finite.all():
        raise InclusiveVIError(
            f"The function is NaN or infinite at {int((~finite).sum()):,} of {finite.numel():,} posterior "
            "draws, so it has no mean. Define it wherever the latents can lie, as with torch.where."
        )


def _as_numbers(result: Any, like: Tensor) -> Tensor:
    if isinstance(result, list | tuple) and result:
        parts = [_as_numbers(part, like) for part in result]
        if len({part.shape for part in parts}) == 1:
            return torch.stack(parts)
    elif isinstance(result, Tensor):
        if result.numel() and not result.is_complex():
            return result.to(like)
    elif isinstance(result, int | float) or getattr(getattr(result, "dtype", None), "kind", "O") in "biuf":
        return _as_numbers(torch.as_tensor(result * 1.0, dtype=like.dtype), like)
    raise InclusiveVIError(
        "The function must return a real or boolean number, or a tensor or list of them with one shape, but "
        f"returned {repr(result)[:80]}. Join several quantities with torch.cat, or call expect for each."
    )
