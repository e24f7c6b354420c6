"""Every objective with every family, on a known Gaussian."""

import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.component import public_classes
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.families import Family, WhitenedFamily
from inclusive_vi.models import Gaussian
from inclusive_vi.objectives import DAIS, Objective
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

MEAN, SD = torch.tensor([0.5, -0.4], dtype=torch.float64), torch.tensor([0.7, 1.3], dtype=torch.float64)
FAMILIES = {
    name: cls
    for name, cls in public_classes("families").items()
    if issubclass(cls, Family) and cls not in (Family, WhitenedFamily)
}
SHARED_FAMILIES = [name for name, cls in FAMILIES.items() if issubclass(cls, WhitenedFamily)]
#: What these say of a plain Gaussian. Their own tests train them.
NEED_MORE = {"SLDAIS": "row", "NSDAIS": "row", "SemiDAIS": "row", "AdaptiveSMC": "StateSpaceModel"}
OBJECTIVES = [
    name
    for name, cls in public_classes("objectives").items()
    if issubclass(cls, Objective) and cls is not Objective and name not in NEED_MORE
]


def target():
    return Gaussian(MEAN.tolist(), SD.square().diag().tolist())


@pytest.mark.parametrize("family", SHARED_FAMILIES)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_valid_pair_finds_the_gaussian(objective, family):
    """From N(0, I), with no warm start or correction to do the objective's work."""
    small = {"layers": 1, "hidden": [4]} if family.endswith("Flow") else {}
    if small and objective == "DAIS":
        objective = DAIS(steps=2)  # each step takes the flow's second derivatives
    options = FitOptions(max_steps=60, learning_rate=0.03, patience=20, warm_start=False, compile=False)
    engine = Engine(
        assemble(target(), Dataset(), FAMILIES[family](**small), objective, options), Dataset(), options
    )
    engine.start()
    engine.advance(options.max_steps)
    posterior = engine.snapshot()
    draws = posterior.fitted.approximation.propose(Dataset().train, 4000, posterior.fitted.noise("test"))[0]
    low, middle, high = draws.quantile(draws.new_tensor([0.1587, 0.5, 0.8413]), dim=0)
    assert engine.record.skipped == 0
    assert ((middle - MEAN).abs() / SD).max() < 0.15
    assert ((high - low) / (2 * SD) - 1).abs().max() < 0.15


@pytest.mark.parametrize("family", sorted(set(FAMILIES) - set(SHARED_FAMILIES)))
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_family_for_other_latents_is_refused_with_what_to_use(objective, family):
    with pytest.raises(
        ivi.InclusiveVIError, match=r"(per-row|StateSpaceModel).*(Leave the family|Use the default family)"
    ):
        ivi.fit(target(), family=family, objective=objective)


@pytest.mark.parametrize("objective", NEED_MORE)
@pytest.mark.parametrize("family", SHARED_FAMILIES)
def test_an_objective_for_other_models_is_refused(objective, family):
    with pytest.raises(ivi.InclusiveVIError, match=NEED_MORE[objective]):
        ivi.fit(target(), family=family, objective=objective)
