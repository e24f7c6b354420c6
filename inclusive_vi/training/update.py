"""One update as pure functions of tensors. The same code runs eagerly or compiled."""

import torch
from torch import Tensor
from torch.func import functional_call

from inclusive_vi.objectives.approximation import Approximation

Group = dict[str, Tensor]

_FIRST_DECAY, _SECOND_DECAY, _EPSILON = 0.9, 0.999, 1e-8


class Update:
    """Works on all learned parameters as one flat vector, so that Adam and each check is one operation.

    The `carry` is what the optimiser keeps between updates: the "parameters", Adam's "first" and "second"
    moments and its count of "steps", the step size "rate", and the "mean" of the last "count" iterates.
    """

    def __init__(self, approximation: Approximation) -> None:
        self.approximation = approximation
        self.learned = {
            name: value for name, value in approximation.named_parameters() if value.requires_grad
        }
        self.sizes = [value.numel() for value in self.learned.values()]

    def initial_carry(self, rate: float) -> Group:
        parameters = torch.cat([value.detach().flatten() for value in self.learned.values()])
        carry = {"parameters": parameters, "mean": parameters.clone(), "rate": parameters.new_tensor(rate)}
        carry |= {name: torch.zeros_like(parameters) for name in ("first", "second")}
        return carry | {name: parameters.new_zeros(()) for name in ("steps", "count")}

    def named(self, parameters: Tensor) -> Group:
        pieces = zip(self.learned.items(), parameters.split(self.sizes), strict=True)
        return {name: piece.view(value.shape) for (name, value), piece in pieces}

    @torch.no_grad()
    def publish(self, parameters: Tensor) -> None:
        """Put these values into the modules, which training otherwise leaves alone."""
        for name, value in self.named(parameters).items():
            self.learned[name].copy_(value)

    def gradient(
        self, method: str, carry: Group, buffers: Group, state: Group, batch: Group, noise: Group
    ) -> tuple[Group, Group, Group]:
        """The gradient (NaN if the loss is not finite), the proposed state, and statistics."""
        with torch.enable_grad():
            parameters = carry["parameters"].detach().requires_grad_()
            tensors = self.named(parameters) | buffers
            step = functional_call(self.approximation, tensors, (method, state, batch, noise))
            (gradient,) = torch.autograd.grad(step.loss, parameters)
        gradient = gradient.add_(torch.where(step.loss.detach().isfinite(), 0.0, torch.nan))
        statistics = {name: value.detach() for name, value in step.statistics.items()}
        return {"gradient": gradient}, {name: step.state[name].detach() for name in state}, statistics

    def whole(
        self, method: str, carry: Group, buffers: Group, state: Group, batch: Group, noise: Group
    ) -> tuple[Group, Group, Group]:
        """The next carry, the next state and statistics."""
        gradient, proposed, statistics = self.gradient(method, carry, buffers, state, batch, noise)
        carry, state, outcome = adam_step(carry, gradient, state, proposed)
        return carry, state, statistics | outcome


def open_window(carry: Group, rate: float) -> Group:
    """Start a new mean of iterates. With a new rate Adam starts afresh too: its memory of the first, large
    gradients would shrink the steps much further, and the run would seem to have settled."""
    rate_tensor = carry["rate"].new_tensor(rate)
    cleared = ("count",) if torch.equal(rate_tensor, carry["rate"]) else ("count", "first", "second", "steps")
    carry = carry | {"rate": rate_tensor, "mean": carry["mean"].clone()}  # the schedule keeps the last one
    return carry | {name: torch.zeros_like(carry[name]) for name in cleared}


def adam_step(carry: Group, gradient: Group, state: Group, proposed: Group) -> tuple[Group, Group, Group]:
    steps = carry["steps"] + 1
    first = carry["first"].lerp(gradient["gradient"], 1 - _FIRST_DECAY)
    second = carry["second"].lerp(gradient["gradient"].square(), 1 - _SECOND_DECAY)
    spread = (second / (1 - _SECOND_DECAY**steps)).sqrt() + _EPSILON
    parameters = carry["parameters"] - carry["rate"] / (1 - _FIRST_DECAY**steps) * first / spread
    changes = {"parameters": parameters, "first": first, "second": second, "steps": steps}
    return commit(carry, changes, (parameters + second).isfinite().all(), gradient, state, proposed)


def adam_step_in_place(
    carry: Group, gradient: Group, state: Group, proposed: Group
) -> tuple[Group, Group, Group]:
    """The same in a third of the passes over memory. It waits for the gradient, and cannot be traced."""
    slope, parameters = gradient["gradient"], carry["parameters"]
    norm = slope.dot(slope).sqrt()
    finite = bool(norm.isfinite())
    carry = carry | {"steps": carry["steps"] + finite, "count": carry["count"] + 1}
    if finite:
        steps = float(carry["steps"])
        shrinkage = (1 - _SECOND_DECAY**steps) ** 0.5
        carry["first"].lerp_(slope, 1 - _FIRST_DECAY)
        carry["second"].mul_(_SECOND_DECAY).addcmul_(slope, slope, value=1 - _SECOND_DECAY)
        spread = torch.sqrt(carry["second"], out=slope).add_(_EPSILON * shrinkage)
        rate = float(carry["rate"]) * shrinkage / (1 - _FIRST_DECAY**steps)
        parameters.addcdiv_(carry["first"], spread, value=-rate)
    carry["mean"].lerp_(parameters, 1 / float(carry["count"]))
    return (
        carry,
        proposed if finite else state,
        {"skipped": norm.new_tensor(not finite), "gradient_norm": norm},
    )


def commit(
    carry: Group, changes: Group, finite: Tensor, gradient: Group, state: Group, proposed: Group
) -> tuple[Group, Group, Group]:
    """Take the changes and the proposed state if the update was finite, and otherwise skip it whole."""
    carry = carry | {name: torch.where(finite, value, carry[name]) for name, value in changes.items()}
    carry["count"] = carry["count"] + 1
    carry["mean"] = carry["mean"] + (carry["parameters"] - carry["mean"]) / carry["count"]
    norm = torch.linalg.vector_norm(gradient["gradient"])
    state = {name: torch.where(finite, proposed[name], value) for name, value in state.items()}
    return carry, state, {"skipped": (~finite).to(norm.dtype), "gradient_norm": norm}
