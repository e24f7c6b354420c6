"""Parameters that learn at a rate of their own, under an optimiser that has one rate for all."""

from typing import Any

import torch
from torch import Tensor, nn


class Paced(nn.Module):
    """It uses its parameters times `pace`, which under Adam multiplies their learning rate."""

    pace: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._defaults: dict[str, float] = {}
        self.register_optional("pace", 1.0)

    def register_optional(self, name: str, default: float) -> None:
        """A scalar buffer that files of earlier releases lack. They mean `default`."""
        self._defaults[name] = default
        self.register_buffer(name, torch.tensor(default))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, default in self._defaults.items():
            state_dict.setdefault(prefix + name, torch.tensor(default))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
