"""Each pathology under each structure of model and each trainer: no answer is wrong and trusted.

A latent has two entries. The pathology is in the first, whose marginal is known on a grid.
"""

import math
from typing import ClassVar

import lightning
import pytest
import torch
from torch.distributions import Distribution, Independent, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.policy import POLICY

pytestmark = pytest.mark.filterwarnings("ignore")

MARGINALS = {
    "plateau": lambda x: ((-0.5 * x**2).exp() + 1e-5).log(),
    "separate mode": lambda x: torch.logaddexp(-8 * (x - 0.5) ** 2, -1 - 8 * (x + 3) ** 2),
    "funnel": lambda x: -(x**2) / 4.5,
    "hard bound": lambda x: torch.where(x > -0.3, -0.5 * x**2, -math.inf),
    "heavy tails": lambda x: -1.5 * (x**2 / 2).log1p(),
    "prior in conflict": lambda x: -0.5 * x**2 - 2 * (x - 8) ** 2,
    "NaN region": lambda x: -0.5 * x**2 + (x + 1).sqrt().log(),
}
#: What must come out right and trusted, and not merely be refused.
SOLVED = {
    "shared": {"separate mode", "funnel", "hard bound", "heavy tails", "prior in conflict", "NaN region"},
    "per_row": {"separate mode", "hard bound", "prior in conflict", "NaN region"},
    "both": {"prior in conflict", "NaN region"},
    "series": {"prior in conflict"},
}
WIDTH = 100.0  # of a series' transitions, which are all that bound its plateau
ROWS = {"y": torch.linspace(-1, 1, 4, dtype=torch.float64)}


def log_density(name, x):
    first, second = x.unbind(-1)
    log_sd = first / 2 if name == "funnel" else torch.zeros_like(first)
    return MARGINALS[name](first) - 0.5 * (second * (-log_sd).exp()) ** 2 - log_sd


class Shared(ivi.Model):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def latents(self, schema):
        return {"x": ivi.Latent(2)}

    def log_prior(self, z):
        return log_density(self.name, z["x"])

    def log_likelihood(self, z, data):
        return 0 * data["y"]


class PerRow(Shared):
    def latents(self, schema):
        return {"x": ivi.Latent(2, per_row=True)}

    def log_row_prior(self, z, data):
        return log_density(self.name, z["x"])


class Both(Shared):
    def latents(self, schema):
        return {"x": ivi.Latent(2), "own": ivi.Latent(per_row=True)}

    def log_row_prior(self, z, data):
        return -0.5 * z["own"] ** 2

    def log_likelihood(self, z, data):
        return -0.5 * (data["y"] - z["own"]) ** 2


class Shaped(Distribution):
    arg_constraints: ClassVar = {}
    support = constraints.real

    def __init__(self, name, state):
        super().__init__(state.shape[:-1], validate_args=False)
        self.name, self.state = name, state

    def log_prob(self, value):
        return log_density(self.name, self.state) + 0 * value


class Series(ivi.models.StateSpaceModel):
    state_shape = (2,)

    def __init__(self, name):
        super().__init__()
        self.name = name

    def initial(self, theta):
        return Independent(Normal(torch.zeros(2), WIDTH), 1)

    def transition(self, theta, state):
        return Independent(Normal(0 * state, WIDTH), 1)

    def emission(self, theta, state):
        return Shaped(self.name, state)


def fitted(model, data, stock):
    if not stock:
        return ivi.fit(model, data, max_steps=25)
    module = ivi.VariationalModule(model, data)
    quiet = dict.fromkeys(
        ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False
    )
    lightning.Trainer(accelerator="cpu", max_steps=25, **quiet).fit(module)
    return module.posterior()


def answers(structure, name, stock):
    """Draws of the first entry, each set with whether it is vouched for, and to what tolerance. The best is last."""
    model = {"shared": Shared, "per_row": PerRow, "both": Both, "series": Series}[structure](name)
    posterior = fitted(model, {"y": ROWS["y"][None]} if structure == "series" else ROWS, stock)
    trusted = posterior.diagnostics().trusted
    if structure != "per_row":
        draws = posterior.sample(2000)
        return [
            (
                draws["state"][:, 0, 1, 0] if structure == "series" else draws["x"][:, 0],
                trusted,
                POLICY.tolerance,
            )
        ]
    found = []
    for correct in ("none", "auto"):
        row = posterior.predict({"y": ROWS["y"][:1]}, correct=correct, draws=2000)
        draws = torch.tensor(row.filter(like="x[0]_draw").to_numpy()[0])
        found.append(
            (draws, not row["flagged"][0], POLICY.unit_tolerance if correct == "none" else POLICY.tolerance)
        )
    return found


def is_right(draws, tolerance, name, structure):
    """With three Monte Carlo errors of 2,000 draws on top."""
    if name == "plateau" and structure != "series":
        return False  # there is no posterior
    grid = torch.linspace(-7, 7, 20_001, dtype=torch.float64).sinh()
    levels = (
        MARGINALS[name](grid)
        + grid.hypot(torch.ones(())).log()
        - (structure == "series") * (grid / WIDTH) ** 2 / 2
    )
    shares = levels.nan_to_num(-math.inf).softmax(0)
    ranks = shares.cumsum(0)[torch.searchsorted(grid, draws.double().sort().values).clamp_max(len(grid) - 1)]
    sd = (shares @ (grid - shares @ grid) ** 2).sqrt()
    even = (ranks - torch.linspace(0, 1, len(draws))).abs().max() < 0.4 * tolerance + 0.04
    return bool(even and (name == "heavy tails" or abs(draws.std() / sd - 1) < tolerance + 0.05))


@pytest.mark.parametrize("stock", [False, True], ids=["fit", "trainer"])
@pytest.mark.parametrize("name", MARGINALS)
@pytest.mark.parametrize("structure", SOLVED)
def test_none_is_wrong_and_trusted(structure, name, stock, monkeypatch):
    if name not in SOLVED[structure]:  # less work must not turn a refusal into trust
        monkeypatch.setattr(POLICY, "most_calls", 600)
        monkeypatch.setattr(POLICY, "unit_calls", 200)
    found = [
        (is_right(draws, tolerance, name, structure), vouched)
        for draws, vouched, tolerance in answers(structure, name, stock)
    ]
    assert all(right for right, vouched in found if vouched)
    assert name not in SOLVED[structure] or found[-1] == (True, True)
