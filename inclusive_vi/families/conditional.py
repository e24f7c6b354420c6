"""A family for hierarchical models, in which each group's mean and sd follow the latents above it."""

import torch
from torch import Tensor, nn

from inclusive_vi.families.conditional_maps import Straightening, plan_blocks, stretch_rank
from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import WhitenedFamily
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target

_MOST_LEAN = 0.95


class ConditionalGaussian(WhitenedFamily):
    """Skewed normals for the small latents g and, given them, a product of two normals for each other coordinate:

        precision_i = exp(a(g)) + exp(b_i(g))
        mean_i = (exp(a(g)) m(g) + exp(b_i(g)) y_i(g)) / precision_i

    The first factor finds the prior and the second the data, so each group comes out centred or non-centred
    as its data calls for, and a funnel needs no rewriting. The noise is correlated beforehand, for collinear
    effects. A short run of HMC in the warm start fits all of it to the model's gradients, and MSC goes on from
    there. The default fit chooses this family where it fits far better than a Gaussian.

    >>> ivi.fit(log_density, latents=latents, family="ConditionalGaussian")
    """

    correlated = False  # it has its own way to correlate
    learning_rate = 0.01
    patience = 6
    suits_hmc = True
    axes: Tensor
    log_lengths: Tensor
    leeway: Tensor

    def setup(self, target: Target) -> None:
        super().setup(target)
        self.roots, self.blocks = plan_blocks(target.space)
        rank, coefficients = stretch_rank(self.size), sum(block.coefficients for block in self.blocks)
        self.register_buffer("axes", torch.eye(self.size, rank))
        sizes = {"log_lengths": rank, "shift": self.size, "log_width": self.size, "lean": len(self.roots)}
        for name, size in (sizes | {"coefficients": coefficients}).items():
            self.register_buffer(name, torch.zeros(size))
        # How far a parameter that acts after the correlation may move for the same effect as one before it.
        self.register_buffer("leeway", torch.ones(()))
        self.loc, self.log_scale = (nn.Parameter(torch.zeros(self.size)) for _ in range(2))
        self.lean_change = nn.Parameter(torch.zeros(len(self.roots)))
        self.coefficient_change = nn.Parameter(torch.zeros(coefficients))

    def forward(self, batch: Batch | None = None) -> Transported:
        start = Straightening(*(getattr(self, name) for name in Straightening._fields))
        learned = start._replace(
            lean=(start.lean + self.leeway * self.lean_change).clamp(-_MOST_LEAN, _MOST_LEAN),
            coefficients=start.coefficients + self.leeway * self.coefficient_change,
        )
        return Transported([Diagonal(self.loc, self.log_scale), *learned.maps(self.roots, self.blocks)])

    @torch.no_grad()
    def start_at(self, centre: Tensor, factor: Tensor, covering: bool = True) -> None:
        super().start_at(centre, factor)
        if factor.ndim == 2:
            axes, lengths, _ = torch.linalg.svd(factor / self.log_spread.exp()[:, None])
            kept = lengths.log().abs().argsort(descending=True)[: stretch_rank(self.size)]
            self.axes.copy_(axes[:, kept])
            self.log_lengths.copy_(lengths[kept].log())
            self.leeway.copy_(lengths.min().clamp_max(1.0))

    @torch.no_grad()
    def start_from(self, fitted: Straightening) -> None:
        for name, value in fitted._asdict().items():
            getattr(self, name).copy_(value)
        narrowest = fitted.log_lengths.min().clamp_max(0) + fitted.log_width.min().clamp_max(0)
        self.leeway.copy_(0.1 * narrowest.exp())
