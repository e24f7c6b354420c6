"""Mass-covering variational inference that corrects its own error and says when to trust it."""

from importlib import import_module, util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from inclusive_vi import data, estimators, families, kernels, models, objectives
    from inclusive_vi.adaptive_sampling import adaptive_imh
    from inclusive_vi.api import fit, load
    from inclusive_vi.comparison import compare
    from inclusive_vi.data import Table
    from inclusive_vi.errors import InclusiveVIError, InclusiveVIWarning
    from inclusive_vi.fitted_posterior import Posterior
    from inclusive_vi.lightning.variational_module import VariationalModule
    from inclusive_vi.modelling.latent import Latent
    from inclusive_vi.modelling.model import Model
    from inclusive_vi.modelling.recursion.scan import scan
    from inclusive_vi.modelling.supports import ordered, positive_ordered
    from inclusive_vi.models.pyro_bridge import from_pyro
    from inclusive_vi.prior_sampling import sample_prior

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

# Each name is imported at its first use: torch takes over a second, Lightning several, and `--help` needs neither.
_HOMES = {
    "InclusiveVIError": "errors",
    "InclusiveVIWarning": "errors",
    "Latent": "modelling.latent",
    "Model": "modelling.model",
    "Posterior": "fitted_posterior",
    "Table": "data",
    "VariationalModule": "lightning.variational_module",
    "adaptive_imh": "adaptive_sampling",
    "compare": "comparison",
    "fit": "api",
    "from_pyro": "models.pyro_bridge",
    "load": "api",
    "ordered": "modelling.supports",
    "positive_ordered": "modelling.supports",
    "sample_prior": "prior_sampling",
    "scan": "modelling.recursion.scan",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(f"{__name__}.{_HOMES[name]}"), name))
    if name.isidentifier() and util.find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
