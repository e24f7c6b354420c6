"""Pyro models as `ivi.Model`s. Pyro itself is imported only when `from_pyro` is called."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.overrides.operations import outside_inference_mode


@outside_inference_mode()
def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """A Pyro model and its arguments, as a model that `ivi.fit` takes with no data.

    Every unobserved `pyro.sample` site becomes a latent of the same name. They must be continuous, and the
    same in every run; a model that cannot be fitted as written is refused with the reason. Each
    `pyro.param` is learned by maximum likelihood, and read from `posterior.model.params()`.

    Args:
        model: The function or `PyroModule`.
        args: What it is called with, data included.
        kwargs: Likewise.
    """
    if find_spec("pyro") is None:
        raise InclusiveVIError("from_pyro needs Pyro, which is not installed: pip install pyro-ppl.")
    if not callable(model):
        raise InclusiveVIError(
            f"from_pyro takes the model itself, not {type(model).__name__}: from_pyro(model, x, y)."
        )
    from inclusive_vi.models.pyro_bridge.program import Program, PyroModel

    return PyroModel(Program(model, args, kwargs))
