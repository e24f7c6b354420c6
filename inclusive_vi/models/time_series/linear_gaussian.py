"""Linear Gaussian state-space models."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.rows import Schema
from inclusive_vi.modelling.series.series_checks import require_series
from inclusive_vi.modelling.series.state_space import Start, StateSpaceModel

PERSISTENCE = Latent(support=constraints.interval(-1.0, 1.0))


class Autoregressive(StateSpaceModel):
    """A stationary scalar state: z_t = mu + phi (z_t-1 - mu) + sigma e_t."""

    def setup(self, schema: Schema) -> None:
        require_series(schema, type(self).__name__, scalar=True)
        super().setup(schema)

    def unknowns(self, schema: Schema) -> dict[str, Latent]:
        return {"mu": Latent(), "phi": PERSISTENCE, "sigma": Latent(support=constraints.positive)}

    def initial(self, theta: Values) -> Normal:
        return Normal(theta["mu"], theta["sigma"] * (1 - theta["phi"].square()).rsqrt())

    def transition(self, theta: Values, state: Tensor) -> Normal:
        return Normal(torch.lerp(theta["mu"], state, theta["phi"]), theta["sigma"])


class LinearGaussian(Autoregressive):
    """A noisy autoregression: z_t = mu + phi (z_t-1 - mu) + sigma e_t, y_t ~ N(z_t, noise^2)."""

    def unknowns(self, schema: Schema) -> dict[str, Latent]:
        return super().unknowns(schema) | {"noise": Latent(support=constraints.positive)}

    def starts(self, y: Tensor) -> list[Start]:
        mean = y.nanmean(1)
        spread = (y - mean[:, None]).square().nanmean(1).sqrt()
        return [
            {
                "mu": mean,
                "phi": phi,
                "sigma": spread * math.sqrt((1 - noisy**2) * (1 - phi**2)),
                "noise": spread * noisy,
            }
            for phi in (0.5, 0.75, 0.9, 0.97, 0.99, 0.998, 0.1, -0.5, -0.9)
            for noisy in (0.7, 0.9, 0.5, 0.3, 0.1, 0.03)
        ]

    def emission(self, theta: Values, state: Tensor) -> Normal:
        return Normal(state, theta["noise"])


class LinearSystem(StateSpaceModel):
    """z_t = A z_t-1 + sigma e_t and y_t ~ N(C z_t, noise^2), with a learned sd for each entry.

    The default is the local level model. A local linear trend has A = [[1, 1], [0, 1]] and C = [[1, 0]]. The
    first state is vague: N(0, (10 r)^2), where r is the root mean square of the series.

    Args:
        transition_matrix: A, (states, states).
        emission_matrix: C, (observed entries, states).
    """

    fixed = ("initial_sd",)
    transition_matrix: Tensor
    emission_matrix: Tensor

    def __init__(
        self,
        *,
        transition_matrix: Sequence[Sequence[float]] = ((1.0,),),
        emission_matrix: Sequence[Sequence[float]] = ((1.0,),),
    ) -> None:
        super().__init__()
        moves, shows = (
            torch.as_tensor(item, dtype=torch.float64) for item in (transition_matrix, emission_matrix)
        )
        if shows.ndim != 2 or moves.shape != (shows.shape[1],) * 2:
            raise InclusiveVIError(
                "transition_matrix is (states, states) and emission_matrix is (observed entries, states), "
                f"but they are {tuple(moves.shape)} and {tuple(shows.shape)}."
            )
        self.state_shape = (len(moves),)
        self.register_buffer("transition_matrix", moves.clone())
        self.register_buffer("emission_matrix", shows.clone())

    def unknowns(self, schema: Schema) -> dict[str, Latent]:
        self.entries = schema.shape("y")[1:]
        if math.prod(self.entries) != len(self.emission_matrix):
            raise InclusiveVIError(
                f"emission_matrix has {len(self.emission_matrix)} rows, but needs one for each of the "
                f"{math.prod(self.entries)} entries of an observation."
            )
        return {
            "sigma": Latent(self.state_shape, constraints.positive),
            "noise": Latent(self.entries, constraints.positive),
            "initial_sd": Latent(),
        }

    def starts(self, y: Tensor) -> list[Start]:
        size = y.square().flatten(1).nanmean(1).sqrt()
        change = y.diff(dim=1).square().flatten(1).nanmean(1).sqrt()
        change = torch.where(change > 0, change, size)
        # Slopes and seasons move less than levels.
        later = torch.arange(self.state_shape[0], device=y.device) > 0
        return [
            {
                "sigma": change[:, None] * moving * torch.where(later, slower, 1.0),
                "noise": (change * noisy).reshape(-1, *[1] * len(self.entries)),
                "initial_sd": 10 * size,
            }
            for moving, noisy, slower in itertools.product(
                (0.5, 0.9, 0.2, 0.05), (0.6, 0.2, 0.05), (0.1, 1.0, 0.01) if len(later) > 1 else (1.0,)
            )
        ]

    def initial(self, theta: Values) -> Normal:
        return Normal(torch.zeros_like(theta["sigma"]), theta["initial_sd"][..., None])

    def transition(self, theta: Values, state: Tensor) -> Normal:
        return Normal(state @ self.transition_matrix.mT, theta["sigma"])

    def emission(self, theta: Values, state: Tensor) -> Normal:
        mean = state @ self.emission_matrix.mT
        return Normal(mean if self.entries else mean[..., 0], theta["noise"])
