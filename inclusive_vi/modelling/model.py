"""What a user writes: latents, a prior and a likelihood, for one draw."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from inclusive_vi.component import Component
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import as_observed
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.padding import mask_for, masked
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.rows import Batch, Rows, Schema


@dataclass(frozen=True)
class Statement:
    """What `Model._statement` gives, in the units of the model's summary.

    Attributes:
        likelihood: Such as "y ~ Normal(x beta, sigma)".
        priors: By the name of what each is on, such as {"sigma": "HalfNormal(2.5)"}.
    """

    likelihood: str
    priors: dict[str, str]


def still_holds(model: object, method: str) -> bool:
    """Whether what `method` says of the model can be believed: no subclass has changed the model since."""
    classes = type(model).__mro__
    owner = next(each for each in classes if method in vars(each))
    later = (name for each in classes[: classes.index(owner)] for name in vars(each))
    return not any(callable(getattr(owner, name, None)) for name in later if not name.startswith("__"))


class Model(Component, nn.Module):
    """A joint density, written for ONE draw `z` of the latents in their own supports.

    Write `latents`, `log_prior`, and either `predictive` or `log_likelihood`. Transforms, Jacobians and
    batching are added for you. Any `nn.Parameter` is learned by maximum likelihood alongside q.

    >>> class Mean(Model):
    ...     def latents(self, schema):
    ...         return {"mu": Latent()}
    ...     def log_prior(self, z):
    ...         return Normal(0.0, 10.0).log_prob(z["mu"])
    ...     def predictive(self, z, data):
    ...         return Normal(z["mu"], 1.0)
    """

    #: Whether the latents are paths in time. Such a model is fitted by particle methods.
    sequential = False
    #: The name of the tensor in the data that `predictive` describes.
    observed = "y"
    #: A promise that the density is finite at every draw, which saves some objectives a pass. If it is
    #: broken, the update is skipped.
    always_finite = False
    _plain_mask = False  # `Target` sets it, from the schema
    #: False where something that rows share is integrated out. `log_likelihood` then only has to sum to the
    #: training rows' joint density, and `predictive`, given the training rows, scores held-out ones.
    independent_rows = True
    #: Parameters that are measured from buffers which the data set, and so mean nothing to a fit of other data.
    _anchored: tuple[str, ...] = ()

    def setup(self, schema: Schema) -> None:
        """Create parameters and buffers whose shapes depend on the data. Also runs on loading."""

    def initialise(self, rows: Rows) -> None:
        """Fill parameters and buffers from the training rows, once, before a fresh fit."""

    def latents(self, schema: Schema) -> Mapping[str, Latent]:
        raise self._missing("latents(self, schema)")

    def log_prior(self, z: Values) -> Tensor:
        """The log prior of the shared latents: a scalar."""
        raise self._missing("log_prior(self, z)")

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        """The log prior of the per-row latents, which have rows on their first axis: (rows,)."""
        raise self._missing("log_row_prior(self, z, data)")

    def predictive(self, z: Values, data: Batch) -> Distribution:
        """The distribution of each row's observation. With it, `predict` and held-out metrics work."""
        raise self._missing("predictive(self, z, data) or log_likelihood(self, z, data)")

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        """One value for each row: (rows,). For a group of rows, it is the sum over the real places."""
        distribution = self.predictive(z, data)
        mask = None if self._plain_mask else mask_for(data, self.observed)
        while mask is not None and isinstance(distribution, Independent):
            distribution = distribution.base_dist
        dtype = next((value.dtype for value in z.values() if value.is_floating_point()), torch.float64)
        terms = distribution.log_prob(as_observed(data[self.observed], distribution, dtype))
        if mask is None:
            extra_axes = terms.ndim > 1 and terms.shape == data[self.observed].shape
            return terms.flatten(1).sum(1) if extra_axes else terms
        if terms.shape[:2] != mask.shape:
            raise InclusiveVIError(
                f"To leave out the padding, predictive must give each place a density of its own, {tuple(mask.shape)}, "
                f"but it gives {tuple(terms.shape)}. If a group's rows are not independent, write log_likelihood."
            )
        return masked(terms, mask).flatten(1).sum(1)

    def check(self, data: Batch) -> None:
        """Raise an `InclusiveVIError` for values that the likelihood cannot explain."""

    def simulate(self, noise: Tensor, data: Batch) -> tuple[Values, Batch]:
        """Latents and rows like `data`, from the model itself, as a function of standard normal noise.

        The noise has the shape `simulation_noise_shape(rows)`. Only sleep updates need this.
        """
        raise self._missing("simulate(self, noise, data)")

    def simulation_noise_shape(self, rows: int) -> tuple[int, ...]:
        raise self._missing("simulation_noise_shape(self, rows)")

    def pictures(self, draws: Values, schema: Schema) -> list[Picture]:
        """What the report should show of these posterior draws, each (draws, *shape)."""
        return []

    def _default_family(self) -> str | None:
        """The default family's name, if it is not the one that the latents' structure suggests."""
        return None

    def _statement(self, schema: Schema) -> Statement | None:
        """The likelihood and the priors in words. Without it, the report shows the model's code."""
        return None

    def _top_priors(self, z: Values) -> dict[str, tuple[Tensor, Distribution]] | None:
        """What is power-scaled: by name, each scalar that has a prior of its own, with that prior.

        Group effects have none, and no distribution depends on `z`. Without this, `log_prior` is scaled.
        """
        return None

    def _derived(self, z: Values) -> Values:
        """`z` with what the prior and the likelihood both need, so that the joint density computes it once."""
        return z

    def _shown(self) -> Mapping[str, Latent] | None:
        """The shapes and labels of what `_show` gives, if users are to see that in place of the latents."""
        return None

    def _show(self, z: Values) -> Values:
        return z

    def defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Model, method)

    def _missing(self, signature: str) -> InclusiveVIError:
        return InclusiveVIError(f"{type(self).__name__} must define {signature} for this.")


class LogDensity(Model):
    """A bare function as a model. Without a function, it stands in for a stored model whose code is absent."""

    def __init__(self, function: Callable[[Values], Tensor] | None, latents: Mapping[str, Latent]) -> None:
        super().__init__()
        self.function = function
        self._latents = latents

    def latents(self, schema: Schema) -> Mapping[str, Latent]:
        return self._latents

    def log_prior(self, z: Values) -> Tensor:
        if self.function is None:
            raise InclusiveVIError("This needs the model's code: load with ivi.load(path, model=your_model).")
        return self.function(z)
