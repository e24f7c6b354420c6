"""Mass-covering variational inference that corrects its own error and says when to trust it."""

from typing import TYPE_CHECKING, Any

from inclusive_vi import data, estimators, families, kernels, models, objectives
from inclusive_vi.adaptive_sampling import adaptive_imh
from inclusive_vi.api import fit, load
from inclusive_vi.comparison import compare
from inclusive_vi.data import Table
from inclusive_vi.errors import InclusiveVIError, InclusiveVIWarning
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.recursion.scan import scan
from inclusive_vi.modelling.supports import ordered, positive_ordered
from inclusive_vi.models.pyro_bridge import from_pyro
from inclusive_vi.prior_sampling import sample_prior

if TYPE_CHECKING:
    from inclusive_vi.lightning.variational_module import VariationalModule

__version__ = "0.1.0"

__all__ = [
    "InclusiveVIError",
    "InclusiveVIWarning",
    "Latent",
    "Model",
    "Posterior",
    "Table",
    "VariationalModule",
    "adaptive_imh",
    "compare",
    "data",
    "estimators",
    "families",
    "fit",
    "from_pyro",
    "kernels",
    "load",
    "models",
    "objectives",
    "ordered",
    "positive_ordered",
    "sample_prior",
    "scan",
]


def __getattr__(name: str) -> Any:
    if name != "VariationalModule":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from inclusive_vi.lightning.variational_module import (
        VariationalModule,  # Lightning takes seconds to import
    )

    return VariationalModule


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
