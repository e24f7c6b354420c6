"""What every family offers, and the fixed whitening that families of shared latents sit behind."""

import torch
from torch import Tensor, nn

from inclusive_vi.component import Component
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Density
from inclusive_vi.families.maps import Dense, Diagonal, Map
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import Target


class Family(Component, nn.Module):
    """Context in, distribution out: `family(batch)` is q. A family that is not amortised ignores the batch.

    Attributes:
        noise_size: How many standard normal numbers one draw takes. `setup` sets it.
        reparameterised: Whether draws are differentiable in the parameters.
        learning_rate: The step size that suits it, unless the objective or the user says otherwise.
        patience: The fewest updates over which its progress can be judged.
        suits_hmc: Whether it is meant to straighten a posterior for HMC, rather than to propose independently.
    """

    noise_size: int
    reparameterised = True
    learning_rate = 0.03
    patience = 25
    suits_hmc = False

    def setup(self, target: Target) -> None:
        """Create the parameters, or refuse a target that the family cannot cover. Also runs on loading."""
        raise NotImplementedError

    def initialise(self, target: Target, rows: Rows) -> None:
        """Fill parameters and buffers from the training rows, once, before a fresh fit."""

    def forward(self, batch: Batch | None = None) -> Density:
        raise NotImplementedError


class WhitenedFamily(Family):
    """A family over continuous shared latents that learns in coordinates where the warm start is N(0, I).

    One step size then suits every parameter, whatever the scales of the latents. A subclass starts as a
    standard normal, and puts `whitening()` last among its maps.
    """

    #: Whether the whitening may correlate coordinates. It must not where that would enlarge the family.
    correlated = True
    centre: Tensor
    factor: Tensor
    inverse_factor: Tensor
    log_determinant: Tensor
    log_spread: Tensor

    def setup(self, target: Target) -> None:
        name = type(self).__name__
        if target.model.sequential:
            raise InclusiveVIError(f"{name} cannot follow a state-space model in time. Use TwistedGaussian.")
        if not target.shared_space.latents:
            raise InclusiveVIError(
                f"{name} is for shared latents, and this model's are per-row. "
                "Use an encoder, such as GaussianEncoder."
            )
        if target.space.discrete:
            mend = (
                "Beside per-row latents, sum" if target.row_space.latents else "Use DiscreteMixture, or sum"
            )
            raise InclusiveVIError(
                f"{name} is for continuous latents. {mend} discrete shared latents out, with logsumexp."
            )
        self.size = self.noise_size = target.space.size
        # Adam's jitter costs each coordinate a little divergence, and many coordinates add up.
        self.learning_rate = type(self).learning_rate * min(1.0, max(0.2, (30 / self.size) ** 0.75))
        self.dense = self.correlated and self.size <= DENSE_LIMIT
        self.register_buffer("centre", torch.zeros(self.size))
        if self.dense:
            self.register_buffer("factor", torch.eye(self.size))
            self.register_buffer("inverse_factor", torch.eye(self.size))
            self.register_buffer("log_determinant", torch.zeros(()))
        else:
            self.register_buffer("log_spread", torch.zeros(self.size))

    def whitening(self) -> Map:
        if self.dense:
            return Dense(self.centre, self.factor, self.inverse_factor, self.log_determinant)
        return Diagonal(self.centre, self.log_spread)

    @torch.no_grad()
    def start_at(self, centre: Tensor, factor: Tensor, covering: bool = True) -> None:
        """Whiten by N(centre, factor factor'), where `factor` is a square matrix or a vector of sds.

        A diagonal whitening takes the marginal sds if `covering`, and otherwise the conditional ones, which
        is where the inclusive and the exclusive divergence have their optimum.
        """
        if self.dense:
            factor = factor if factor.ndim == 2 else factor.diag()
            whitening = dense_map(centre, factor)
            self.factor.copy_(factor)
            self.inverse_factor.copy_(whitening.inverse)
            self.log_determinant.copy_(whitening.log_determinant)
        elif factor.ndim == 1:
            self.log_spread.copy_(factor.log())
        elif covering:
            self.log_spread.copy_(factor.norm(dim=1).log())
        else:
            self.log_spread.copy_(-dense_map(centre, factor).inverse.norm(dim=0).log())
        self.centre.copy_(centre)


def dense_map(centre: Tensor, factor: Tensor) -> Dense:
    # Rows of very different size would cost the inverse its precision.
    spread = factor.norm(dim=1, keepdim=True)
    log_determinant = torch.linalg.slogdet(factor / spread).logabsdet + spread.log().sum()
    return Dense(centre, factor, torch.linalg.inv_ex(factor / spread).inverse / spread.mT, log_determinant)
