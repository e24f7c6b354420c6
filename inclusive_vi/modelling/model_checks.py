"""A first try of a model, before any fit: does it run, can it be batched, is it ever finite?"""

import inspect
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError, suggest, warn
from inclusive_vi.modelling.cost import count_cost
from inclusive_vi.modelling.enumeration import nearest_values
from inclusive_vi.modelling.model_faults import drop_nan_gradients, find_bounds, place_of, watch_operations
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import FullDensity, Target, count_rows, value_and_gradient
from inclusive_vi.randomness import Noise

_LARGEST_INTEGER = 1000
_TRIAL_ROWS = 7  # unlike common latent sizes, so that a wrong broadcast shows


def has_outputs(target: Target) -> bool:
    """`Model` itself defines no `outputs`, which would hide a submodule or buffer of that name."""
    method = getattr(type(target.model), "outputs", None)
    return inspect.isfunction(method) and len(inspect.signature(method).parameters) == 3


def check_rows(target: Target, rows: Rows) -> None:
    if target.model.sequential and has_outputs(target):
        warn("outputs(z, data) is not used for series. Define derived(state), which forecasts summarise.")
    if inspect.isfunction(getattr(type(target.model), "outputs", None)) and not has_outputs(target):
        warn("predict leaves out the model's outputs, since it does not take (self, z, data).")
    if target.has_likelihood and not rows.count:
        raise InclusiveVIError(
            f"{type(target.model).__name__} has a likelihood, but was given no data. Pass data, or --data.path."
        )
    if rows.count and not (target.has_likelihood or target.model.sequential):
        raise InclusiveVIError(
            "Data was given, but the model has no likelihood to use it. Define predictive or log_likelihood "
            "on an ivi.Model; a bare log density holds its own data."
        )
    observed = rows.tensors.get(target.model.observed)
    if (
        observed is not None
        and target.model.defines("log_likelihood")  # `predictive` is given them as floats
        and not observed.is_floating_point()
        and rows.count
        and observed.max() > _LARGEST_INTEGER
    ):
        warn(
            f"'{target.model.observed}' holds large integers, which torch.distributions evaluates in single precision. "
            "That can shift the log evidence; pass them as float64."
        )
    if target.model.defines("check"):
        for batch in rows.chunks(2**16):
            target.model.check(batch)


def settle_batching(target: Target, rows: Rows) -> None:
    """Choose the fastest way to batch the model that works. Only a loop's own failure is the model's fault."""
    if target.structure.in_time:
        return
    batch = rows.take(slice(0, _TRIAL_ROWS) if rows.count > 2**13 and target.separable else slice(None))
    noise = Noise("trial", dtype=rows.dtype, device=rows.device)
    points = nearest_values(target.shared_space, 0.5 * noise.normal((8, target.shared_space.size)))
    row_points = points.new_zeros((8, count_rows(batch), target.row_space.size))
    row_points = nearest_values(target.row_space, row_points)

    def evaluate(points: Tensor) -> Tensor:
        if target.structure.all_shared:
            return target.log_density(points, batch)
        if target.structure.amortised:
            return target.log_row_density(row_points, batch)
        return target.log_prior(points) + target.log_row_density(row_points, batch, points).sum(-1)

    batcher, fault = target.batcher, ""
    for batcher.tolerant, batcher.writable in ((False, False), (True, False), (True, True)):
        try:
            value_and_gradient(evaluate, points)
            break
        except InclusiveVIError:
            raise
        except Exception as error:
            reason = str(error).strip().partition("\n")[0][:200]
            fault = f"In {place_of(error)}, vmap said: {reason}"
    else:
        batcher.writable = False
        _try_loop(target, lambda: evaluate(points), batch)
        warn(f"The model cannot be batched by vmap, so draws are taken in a slow loop. {fault}")
    watch_operations(target, lambda: evaluate(points))
    if target.structure.all_shared:
        find_bounds(target, batch, noise)
        if batcher.looped:
            target.differentiable = _autograd_follows(target, batch, points[:2])
        # Far from the posterior an overflow may spoil some gradients, but hardly those next to the origin.
        drop_nan_gradients(
            target, batch, torch.cat([points[:6], nearest_values(target.space, 1e-8 * points[:2])]), share=1.0
        )
    if target.learns and target.differentiable:
        _refuse_cached_parameters(target, lambda: evaluate(points))
    settle_separability(target, rows)
    if target.structure.all_shared and not target.batcher.looped:
        target.widest = count_cost(target, rows, points[0]).widest


@torch.no_grad()
def _try_loop(target: Target, evaluate: Callable[[], Tensor], batch: Batch) -> None:
    target.batcher.looped = target.batcher.on_trial = True
    try:
        evaluate()
    except KeyError as error:
        known = [*target.latents, *batch]
        raise InclusiveVIError(
            f"The model asked for {error}, which is neither a latent nor in the data. "
            f"{suggest(str(error.args[0]), known)}"
        ) from error
    except RuntimeError as error:
        booleans = [name for name, tensor in batch.items() if tensor.dtype == torch.bool]
        if not booleans or "bool" not in str(error).lower():
            raise
        raise InclusiveVIError(
            f"'{booleans[0]}' holds booleans, and in {place_of(error)} torch needs numbers. Pass it as 0.0 and "
            "1.0, or call .double() on it there."
        ) from error
    finally:
        target.batcher.on_trial = False


class _Caller(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[], Tensor]) -> Tensor:
        return function()


def _refuse_cached_parameters(target: Target, evaluate: Callable[[], Tensor]) -> None:
    """An update swaps the model's parameters for its own, which a distribution built earlier never sees."""
    caller = _Caller(target.model)
    learned = {name: value for name, value in caller.named_parameters() if value.requires_grad}
    total = torch.func.functional_call(
        caller, {name: value.detach() for name, value in learned.items()}, (evaluate,)
    ).sum()
    if not total.requires_grad:
        return
    gradients = torch.autograd.grad(total, list(learned.values()), allow_unused=True, retain_graph=True)
    if stale := [
        name.removeprefix("model.")
        for name, found in zip(learned, gradients, strict=True)
        if found is not None
    ]:
        raise InclusiveVIError(
            f"The parameter '{stale[0]}' is used through something made before the fit, such as a distribution "
            "built in __init__, so it could not be learned. Build that inside the method that uses it."
        )


@torch.no_grad()
def settle_separability(target: Target, rows: Rows) -> None:
    """Notice a likelihood that looks at other rows, as one with a lagged target does."""
    if not target.structure.all_shared or not (target.separable and target.has_likelihood and rows.count > 1):
        return
    count = min(rows.count, 64)
    points = 0.5 * Noise("rows", dtype=rows.dtype, device=rows.device).normal((2, target.space.size))
    points = nearest_values(target.space, points)
    try:
        together = target.log_likelihood(points, rows.take(slice(0, count)))[:, count // 2 :]
        apart = target.log_likelihood(points, rows.take(slice(count // 2, count)))
        target.separable = torch.allclose(together, apart, rtol=1e-3, atol=1e-3, equal_nan=True)
    except (RuntimeError, IndexError, ValueError):  # it takes all of the rows or none
        target.separable = False


def _autograd_follows(target: Target, batch: Batch, points: Tensor) -> bool:
    """`.item()` and NumPy calls drop terms from a gradient without any error."""
    with suppress(RuntimeError):
        _, gradient = value_and_gradient(lambda at: target.log_density(at, batch), points)
        rows = Rows(batch)
        rows.dtype, rows.device = points.dtype, points.device
        expected = FullDensity(target, rows).difference_gradient(points)
        error = (gradient - expected).abs() / (1 + expected.abs().amax(-1, keepdim=True))
        return not bool((error.nan_to_num(0.0, 0.0) > 1e-2).any())
    return False


def finite_points(density: FullDensity, count: int, noise: Noise) -> Tensor:
    """Scattered points with a finite density, in opposite pairs so that modes on both sides are met."""
    size = density.target.space.size
    found = []
    for reach, tries in (
        (2.0, count),
        (0.2, 4 * count),
        (2.0, 16 * count),
        (10.0, 32 * count),
        (1e3, 32 * count),
    ):
        half = reach * (2 * noise.uniform((tries // 2, size)) - 1)
        half[3::4] *= 4
        points = nearest_values(density.target.space, torch.stack([half, -half], 1).flatten(0, 1))
        found.append(points[density(points).isfinite()])
        if sum(map(len, found)) >= count:
            break
    points = torch.cat(found)[:count]
    if not len(points):
        raise InclusiveVIError(
            "The log density was NaN or infinite at every point tried. Check the data for missing values, and "
            "that each latent has its support, such as constraints.positive for a scale."
        )
    return points
