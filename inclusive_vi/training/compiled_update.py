"""Calling a compiled update. For a small model, each tensor that crosses from Python costs a few percent."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from inclusive_vi.training.update import Group

FlatFunction = Callable[..., Sequence[Tensor]]


def flat_outputs(groups: Sequence[Group]) -> list[Tensor]:
    """The last group holds scalar statistics, which leave as one vector."""
    *others, statistics = groups
    # An output that is also an input would put each call through a slower wrapper. Other clones compile away.
    tensors = [
        tensor.clone(memory_format=torch.contiguous_format) for group in others for tensor in group.values()
    ]
    scalars = [value.to(tensors[0].dtype) for value in statistics.values()]
    return [*tensors, torch.stack(scalars) if scalars else tensors[0].new_zeros(0)]


def regroup(names: list[list[str]], tensors: Iterable[Tensor]) -> tuple[Group, ...]:
    remaining = iter(tensors)
    return tuple([dict(zip(group, remaining, strict=False)) for group in names])


class CompiledFunction:
    """Groups in, groups out, around code that takes tensors and gives `flat_outputs`. No shape is checked."""

    def __init__(
        self, compiled: FlatFunction, input_names: list[list[str]], output_names: list[list[str]]
    ) -> None:
        self.compiled, self.input_names, self.output_names = compiled, input_names, output_names

    def __call__(self, *groups: Group) -> tuple[Group, ...]:
        *tensors, statistics = self.compiled(*(tensor for group in self._flatten(groups) for tensor in group))
        return regroup(self.output_names, [*tensors, *statistics.unbind()])

    def repeat(
        self, carry: Group, buffers: Group, state: Group, batch: Group, noises: Iterable[Sequence[Tensor]]
    ) -> tuple[Group, ...]:
        """Whole updates, one for each of `noises`, on one batch. Each statistic comes back as a vector."""
        assert self.output_names[:2] == [self.input_names[0], self.input_names[2]]
        flat_carry, flat_buffers, flat_state, flat_batch = self._flatten((carry, buffers, state, batch))
        compiled, split, seen = self.compiled, len(flat_carry), []
        for noise in noises:
            outputs = compiled(*flat_carry, *flat_buffers, *flat_state, *flat_batch, *noise)
            flat_carry, flat_state = outputs[:split], outputs[split:-1]
            seen.append(outputs[-1])
        return regroup(self.output_names, [*flat_carry, *flat_state, *torch.cat(seen).view(len(seen), -1).mT])

    def _flatten(self, groups: Sequence[Group]) -> list[Sequence[Tensor]]:
        return [
            [group[name].contiguous() for name in names]
            for group, names in zip(groups, self.input_names, strict=False)
        ]
