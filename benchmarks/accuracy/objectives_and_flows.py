"""The bias of each weighted gradient on a skew normal, and what flows gain on a banana."""

import warnings

from torch import Tensor

import inclusive_vi as ivi
from benchmarks.tools.tables import spread, table
from benchmarks.tools.uncorrected import train
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import SkewNormal
from inclusive_vi.objectives import CHIVI, SNIS, Objective

FAMILIES = [
    "FullRankGaussian",
    "CouplingFlow",
    "MaskedAutoregressiveFlow",
    "SplineFlow",
    "NeuralAutoregressiveFlow",
]
_DRAWS, _UPDATES, _FLOW_UPDATES = (10, 256), 800, 300


def fitted_sd(objective: Objective, seed: int) -> float:
    fit = train(
        SkewNormal(), Dataset(), "MeanFieldGaussian", objective, seed=seed, max_steps=_UPDATES, patience=100
    )
    return fit.fitted.approximation.family().variance.sqrt().item()


def banana(z: dict[str, Tensor]) -> Tensor:
    first, second = z["z"]
    return -0.5 * first**2 - 2 * (second - first**2) ** 2


def acceptance(family: str, seed: int) -> float:
    options = {
        "latents": {"z": ivi.Latent((2,))},
        "correction": "imh",
        "max_steps": _FLOW_UPDATES,
        "compile": False,
    }
    return ivi.fit(banana, family=family, seed=seed, **options).diagnostics().acceptance


def run(quick: bool) -> str:
    warnings.simplefilter("ignore", ivi.InclusiveVIWarning)
    seeds = range(1 if quick else 2)
    methods = {
        f"CHIVI, {name}": ("1.41", [CHIVI(estimator=name, draws=draws) for draws in _DRAWS])
        for name in ("path", "score", "reparameterised")
    } | {"SNIS": ("1.246", [SNIS(draws=draws) for draws in _DRAWS])}
    widths = [
        [name, optimum, *(spread([fitted_sd(objective, seed) for seed in seeds]) for objective in objectives)]
        for name, (optimum, objectives) in methods.items()
    ]
    rates = [[family, spread([acceptance(family, seed) for seed in seeds], 2)] for family in FAMILIES]
    return f"""# Weighted gradients and flows

The sd of a Gaussian fitted to the skew normal (0.5, 2, 5) in up to {_UPDATES} updates, as mean ± sd over
{len(seeds)} seeds. The optimum is that of the objective's own divergence. For two draws, beside MSC, see
[Naesseth et al.'s Figure 1](../naesseth2020/naesseth2020.md#figure-1-a-gaussian-fitted-to-a-skew-normal).

{table(["Objective", "Optimum", *(f"{draws} draws" for draws in _DRAWS)], widths)}

The acceptance of independent Metropolis proposals from q, after {_FLOW_UPDATES} updates of MSC on the banana
x ~ N(0, 1), y ~ N(x², 0.5²), with the same seeds.

{table(["Family", "Acceptance"], rates)}"""
