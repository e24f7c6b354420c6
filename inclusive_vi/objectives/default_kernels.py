"""Which Markov kernel score climbing takes, where none is named."""

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import Family
from inclusive_vi.families.structured_encoder import StructuredEncoder
from inclusive_vi.kernels.cis import CIS
from inclusive_vi.kernels.csmc import CSMC
from inclusive_vi.kernels.discrete_langevin import DiscreteLangevin
from inclusive_vi.kernels.hmc import HMC
from inclusive_vi.kernels.kernel import Kernel
from inclusive_vi.kernels.parallel_imh import ParallelIMH
from inclusive_vi.kernels.within_gibbs import WithinGibbs
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import default_draws

ROW_PROPOSALS = 9
# With more coordinates or discrete variables in a row, independent proposals seldom move its chain.
_FEW_COORDINATES, _FEW_VARIABLES = 8, 15


def default_kernel(target: Target, family: Family) -> Kernel:
    if family.suits_hmc and target.differentiable:
        return HMC(chains=32, steps=2)
    if not target.row_space.latents:
        return ParallelIMH(chains=default_draws(target, 128, 1))
    if target.model.sequential:  # an encoder averages over many series, and so needs few paths of each
        return (
            CSMC(chains=max(1, 32 // target.schema.rows)) if getattr(family, "amortised", False) else CSMC()
        )
    return _row_kernel(target, family)


def _row_kernel(target: Target, family: Family) -> Kernel:
    space, independent = target.space, CIS(proposals=ROW_PROPOSALS)
    many_variables = sum(choices.variables for choices in space.choices.values()) > _FEW_VARIABLES
    many = many_variables or space.continuous_size > _FEW_COORDINATES
    if not many or not target.differentiable or target.batcher.looped:
        return independent
    discrete = DiscreteLangevin(space) if many_variables else independent
    # A rejected row keeps a stale state for another epoch, so short, safe trajectories do best.
    continuous = HMC(chains=1, steps=2, target_acceptance=0.85)
    if not (space.discrete and space.continuous_size):
        return discrete if space.discrete else continuous
    return WithinGibbs(space, continuous, discrete) if isinstance(family, StructuredEncoder) else independent


def fallback_kernel(first: Kernel, target: Target, family: Family) -> Kernel | None:
    """For when the independent proposals of `first` stop being accepted."""
    able = isinstance(first, ParallelIMH) and target.differentiable and isinstance(family(), Transported)
    return HMC(chains=first.chains) if able else None


def require_match(kernel: Kernel, target: Target) -> None:
    name, model = type(kernel).__name__, type(target.model).__name__
    if kernel.sequential and not target.model.sequential:
        raise InclusiveVIError(
            f"{name} moves the paths of a StateSpaceModel in time, and {model} is not one. Use ParallelIMH "
            "or CIS."
        )
    if target.model.sequential and not kernel.sequential:
        raise InclusiveVIError(
            f"{name} proposes whole paths at once, which are rarely accepted in a long series. For the "
            f"state-space model {model}, use CSMC."
        )
