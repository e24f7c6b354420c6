"""The four ways in which latents can relate to rows, and what follows from each."""

from collections.abc import Callable
from dataclasses import dataclass

from torch.distributions import constraints

from inclusive_vi.modelling.latent import Space

#: The most coordinates for which a size x size matrix is made without being asked for.
DENSE_LIMIT = 1000


@dataclass(frozen=True)
class Structure:
    """
    Attributes:
        name: What stored files call it.
        family: The default family's name, given what it has to cover. `objective` and `dtype` are defaults too.
        refusal: Why an objective for shared or per-row latents cannot fit it, if so.
        all_shared: One point is a draw of every latent, so the density on all rows can be sampled directly.
        amortised: Each row is a posterior of its own, which an encoder gives.
        nested: Rows have latents of their own, under shared ones.
        in_time: A row is a series, and its latents are a path.
    """

    name: str
    family: Callable[[Space], str]
    objective: str = "MSC"
    dtype: str = "float64"
    refusal: str | None = None
    all_shared: bool = False
    amortised: bool = False
    nested: bool = False
    in_time: bool = False


def _gaussian(space: Space) -> str:
    if space.discrete:
        return "DiscreteMixture"
    return "FullRankGaussian" if space.size <= DENSE_LIMIT else "LowRankGaussian"


def _encoder(space: Space) -> str:
    if space.discrete and space.continuous_size:
        return "StructuredEncoder"
    if {latent.support for latent in space.latents.values()} == {constraints.boolean}:
        return "BernoulliEncoder"
    return "CategoricalEncoder" if space.discrete else "GaussianEncoder"


_NOT_NESTED = "cannot fit per-row latents together with shared ones. Use MSC or SemiDAIS."
_NOT_IN_TIME = "cannot fit a state-space model with this family. Use MSC with the CSMC kernel."

SHARED = Structure("shared", _gaussian, all_shared=True)
PER_ROW = Structure("per_row", _encoder, dtype="float32", amortised=True)
MIXED = Structure("mixed", _gaussian, "SemiDAIS", refusal=_NOT_NESTED, nested=True)
SEQUENTIAL = Structure("sequential", lambda space: "TwistedGaussian", refusal=_NOT_IN_TIME, in_time=True)
STRUCTURES = {structure.name: structure for structure in (SHARED, PER_ROW, MIXED, SEQUENTIAL)}
