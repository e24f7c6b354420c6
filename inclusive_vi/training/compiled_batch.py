"""All rows together with their compiled density, for an update that is not compiled as a whole."""

import torch
from torch import Tensor

from inclusive_vi.compiling.compiled_rows import CompiledRows
from inclusive_vi.compiling.on_demand import KnownGradient
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.training.feed import Feed


class CompiledBatch(dict[str, Tensor]):
    """A trace, which could not see into compiled code, gets its tensors as a plain dict."""

    compiled: CompiledRows

    def log_density(self, points: Tensor) -> Tensor:
        """With a first derivative only."""
        return KnownGradient.apply(points, self.compiled)


@torch.no_grad()
def with_compiled_density(feed: Feed) -> Batch:
    """Plain rows, unless the objective keeps chains on one fixed density that can be compiled."""
    parts, batch = feed.approximation, CompiledBatch(feed.whole[0])
    if parts.target.row_space.latents or getattr(parts.objective, "density_changes", True):
        return dict(batch)
    points = parts.family().sample(parts.noise("shortcut").normal((3, parts.family.noise_size)))
    if (compiled := FullDensity(parts.target, feed.rows).compile(points)) is None:
        return dict(batch)
    batch.compiled = compiled
    return batch
