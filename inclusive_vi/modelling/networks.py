"""The default network of encoders and decoders, and the column scales by which one step size suits all."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError, require_at_least


def checked_widths(name: str, widths: Sequence[int]) -> list[int]:
    if isinstance(widths, str) or not isinstance(widths, Sequence):
        raise InclusiveVIError(f"{name} is a list of layer widths, such as [64, 64], not {widths!r}.")
    require_at_least(1, **{f"{name}[{index}]": width for index, width in enumerate(widths)})
    return list(widths)


def require_module(name: str, network: object) -> None:
    if network is not None and not isinstance(network, nn.Module):
        raise InclusiveVIError(f"{name} must be an instance of torch.nn.Module, not {network!r}.")


def default_widths(columns: int) -> list[int]:
    return [min(256, max(64, 2 * columns))] * 2


def mlp(inputs: int, hidden: Sequence[int]) -> nn.Sequential:
    """Hidden layers only. The activation is smooth, for gradients through draws and for DAIS."""
    layers: list[nn.Module] = []
    for before, after in pairwise([inputs, *hidden]):
        layers += [nn.Linear(before, after), nn.SiLU()]
    return nn.Sequential(*layers)


def zero_linear(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    linear = nn.Linear(inputs, outputs, bias)
    for parameter in linear.parameters():
        nn.init.zeros_(parameter)
    return linear


def output_shape(name: str, network: nn.Module, row_shape: tuple[int, ...]) -> tuple[int, ...]:
    """What a user's network makes of one row, found by trying it on three."""
    like = next(network.parameters(), torch.zeros(()))
    try:
        with torch.no_grad():
            output = network.eval()(like.new_zeros((3, *row_shape)))
    except (RuntimeError, ValueError, IndexError) as error:
        raise InclusiveVIError(
            f"The {name} must take a tensor of shape (rows, {', '.join(map(str, row_shape))}), but failed on "
            f"one: {str(error).partition(chr(10))[0]}"
        ) from error
    if not isinstance(output, Tensor) or output.shape[:1] != (3,):
        raise InclusiveVIError(f"The {name} must return one tensor, with the rows on its first axis.")
    return tuple(output.shape[1:])


def column_moments(chunks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and sd over the first axis of all chunks, in double precision on the host."""
    count, mean, scatter = 0, torch.zeros(()), torch.zeros(())
    for chunk in chunks:
        variance, centre = torch.var_mean(chunk.cpu().double(), 0, correction=0)
        share = len(chunk) / (count + len(chunk))
        scatter = scatter + len(chunk) * variance + count * share * (centre - mean).square()
        count, mean = count + len(chunk), mean + share * (centre - mean)
    return mean, (scatter / count).sqrt()
