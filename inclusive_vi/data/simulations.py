"""Training rows that a simulator makes, each with the latents that gave it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.modelling.simulated import DROPPED, SIMULATED
from inclusive_vi.randomness import Noise, seeded

_FEWEST_AT_ONCE, _MOST_AT_ONCE, _NUMBERS_AT_ONCE = 1024, 8192, 2**22
_MOST_FAILURES, _MOST_HELD_OUT = 30, 1024


@dataclass
class Simulations:
    """Pairs of latents and rows to train an encoder on, in place of data. Each pair is an exact posterior draw.

    >>> def draw(count):
    ...     rate = LogNormal(0.0, 1.0).sample((count,))
    ...     return {"rate": rate}, {"y": Poisson(rate).sample((5,)).T}
    >>> posterior = ivi.fit(model, ivi.data.Simulations(draw), family="FlowEncoder")

    Args:
        draw: From a count to two dicts of tensors with that many rows: the latents, and the data that they gave.
            It may use torch's global generator, which is seeded for it and put back after.
        count: Simulate only so many, once, if they are dear. A tenth, at most 1,024, is held out for the
            checks. By default every batch is fresh.
    """

    draw: Callable[[int], tuple[Mapping[str, Any], Mapping[str, Any]]]
    count: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise InclusiveVIError(
                f"Simulations takes a function draw(count), not {type(self.draw).__name__}."
            )
        require_at_least(10, count=self.count)

    def load(self) -> Dataset:
        """If every batch is fresh, the training rows are a sample that serves only for scales and checks."""
        pairs = self.pairs(self.count or _FEWEST_AT_ONCE, "first")
        if self.count is None:
            numbers = sum(tensor[0].numel() for tensor in pairs.values())
            if (count := min(_MOST_AT_ONCE, _NUMBERS_AT_ONCE // numbers)) > _FEWEST_AT_ONCE:
                pairs = self.pairs(count, "sample")
            dataset = Dataset(SimulatedRows(pairs, self))
        else:
            held = min(_MOST_HELD_OUT, self.count // 10)
            test = SimulatedRows({name: tensor[:held] for name, tensor in pairs.items()}, self)
            dataset = Dataset(
                SimulatedRows({name: tensor[held:] for name, tensor in pairs.items()}, self), test
            )
            dataset.train.held_out = test  # type: ignore[attr-defined]
        if dropped := round(float(pairs[DROPPED].sum())):
            tried = dropped + len(pairs[DROPPED])
            dataset.notes.append(
                f"{dropped:,} of {'the' if self.count else 'a sample of'} {tried:,} simulations overflowed, were NaN "
                f"or raised an error ({dropped / tried:.1%}). Such simulations are dropped, and others drawn."
            )
        return dataset

    def pairs(self, count: int, *keys: int | str) -> Batch:
        """So many finite pairs, the same for the same keys. Latents go under names that begin with SIMULATED."""
        pieces: list[Batch] = []
        kept, dropped, failures, size = 0, 0, 0, _MOST_AT_ONCE
        with seeded("simulations", *keys), validation(False), torch.no_grad():
            while kept < count:
                size = min(size, count - kept if self.count else count)
                try:
                    given = self.draw(size)
                except (ArithmeticError, RuntimeError, ValueError) as error:
                    # One overflow spoils a whole call of torch.poisson, for one, so fewer are tried at once.
                    size, dropped, failures = (size + 1) // 2, dropped + 1, failures + 1
                    if failures < _MOST_FAILURES:
                        continue
                    raise InclusiveVIError(f"draw(count) keeps failing: {error}") from error
                piece = _as_batch(given, size)
                # In single precision, which is what encoders use.
                finite = [
                    tensor.reshape(size, -1).float().isfinite().all(1).cpu() for tensor in piece.values()
                ]
                usable = torch.stack(finite).all(0)
                pieces.append({name: tensor[usable] for name, tensor in piece.items()})
                found = int(usable.sum())
                kept, dropped, failures = kept + found, dropped + size - found, 0 if found else failures + 1
                if failures >= _MOST_FAILURES:
                    name = next((name for name, own in zip(piece, finite, strict=True) if not own.all()), "")
                    raise InclusiveVIError(
                        f"'{name.removeprefix(SIMULATED)}' was NaN or infinite in every simulation. Mend draw."
                    )
        pairs = {name: torch.cat([piece[name] for piece in pieces])[:count] for name in pieces[0]}
        return pairs | {DROPPED: torch.full((count,), dropped / kept)}


def _as_batch(given: Any, count: int) -> Batch:
    parts = given if isinstance(given, tuple | list) else ()
    if len(parts) != 2 or not all(isinstance(part, Mapping) and part for part in parts):
        raise InclusiveVIError(
            "draw(count) must return two dicts of tensors, the latents and the rows, as in "
            "return {'rate': rate}, {'y': y}."
        )
    named = {SIMULATED + name: value for name, value in parts[0].items()} | dict(parts[1])
    batch = {name: torch.as_tensor(value) for name, value in named.items()}
    for name, tensor in batch.items():
        if tensor.shape[:1] != (count,):
            raise InclusiveVIError(
                f"draw({count}) gave '{name.removeprefix(SIMULATED)}' the shape {tuple(tensor.shape)}. Its first "
                "axis must have one entry for each simulation."
            )
    return batch


class SimulatedRows(Rows):
    """Its batches carry their latents, of which the schema knows nothing.

    If simulations are fresh, the rows go on beyond `count` without end, each a function of its index alone.
    """

    held_out: Rows | None = None

    def __init__(self, pairs: Batch, source: Simulations) -> None:
        super().__init__(pairs)
        self.source, self.endless = source, source.count is None
        self._blocks: dict[int, Rows] = {}

    def _gather(self, index: Tensor | slice) -> Batch:
        if isinstance(index, slice) or not len(index) or int(index[0]) < self.count:
            return super()._gather(index)
        numbers, pieces = index // self.count, []
        blocks = {number: self._blocks.get(number) for number in numbers.unique_consecutive().tolist()}
        self._blocks = {
            number: block or Rows(self.source.pairs(self.count, number)) for number, block in blocks.items()
        }
        for number, block in self._blocks.items():
            pieces.append(block._gather(index[numbers == number] % self.count))
        return {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}

    def simulate(self, count: int, noise: Noise) -> Batch:
        source = self.held_out or self
        if self.endless:
            source = Rows(self.source.pairs(count, "asked", int(noise.integers(2**62, ()))))
        source.dtype, source.device = self.dtype, self.device
        return source.take(noise.permutation(source.count)[:count])

    def schema(self, labels: Mapping[str, list[str]] | None = None) -> Schema:
        schema = super().schema(labels)
        shapes = {name: shape for name, shape in schema.shapes.items() if not name.startswith(SIMULATED)}
        dtypes = {name: dtype for name, dtype in schema.dtypes.items() if name in shapes}
        return replace(schema, shapes=shapes, dtypes=dtypes, simulations="fresh" if self.endless else "fixed")
