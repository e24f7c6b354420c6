"""A Pyro program's `pyro.param`s, as parameters of its model."""

from typing import Any

import pyro
import torch
from torch import Tensor, nn
from torch.distributions import constraints, transform_to

from inclusive_vi.errors import InclusiveVIError


class Parameters(nn.Module):
    """Held unconstrained. They start from Pyro's store or their initial value, and never write to the store."""

    def __init__(self) -> None:
        super().__init__()
        self.free = nn.ParameterList()
        self.names: list[str] = []
        self.supports: list[constraints.Constraint] = []

    def value(self, name: str) -> Tensor:
        index = self.names.index(name)
        return transform_to(self.supports[index])(self.free[index])

    def supply(self, message: dict[str, Any]) -> Tensor:
        if message["name"] not in self.names:
            raise InclusiveVIError(
                f"The Pyro parameter '{message['name']}' is used only for some values of the latents. Call "
                "pyro.param for it in every run."
            )
        return self.value(message["name"])

    def discover(self, message: dict[str, Any]) -> Tensor:
        name, store = message["name"], pyro.get_param_store()
        if name in self.names:
            return self.value(name)
        initial = next(iter(message["args"][1:]), None)
        support = message["kwargs"].get("constraint", constraints.real)
        if isinstance(initial, nn.Parameter):  # the module goes on using its own, whatever is supplied
            raise InclusiveVIError(
                f"The parameter '{name}' belongs to a module, and from_pyro learns only those of pyro.param. "
                "Give it a prior with PyroSample, make it a pyro.param, or write an ivi.Model."
            )
        if name in store:
            initial, support = store[name], store.get_state()["constraints"][name]
        if initial is None:
            raise InclusiveVIError(
                f"The Pyro parameter '{name}' has no value. Give pyro.param an initial one."
            )
        start = torch.as_tensor(initial() if callable(initial) else initial).detach().double()
        self.free.append(transform_to(support).inv(start).clone())
        self.names.append(name)
        self.supports.append(support)
        return self.value(name)
