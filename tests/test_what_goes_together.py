"""The manual's table of structures, latents, objectives and corrections is what the code accepts."""

from functools import partial
from pathlib import Path

import torch
from torch.distributions import Categorical, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.component import public_classes
from inclusive_vi.modelling.population_views import GivenShared
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives import Objective
from inclusive_vi.storage.matching import traced
from inclusive_vi.structures import series_problem, unit_ladder
from inclusive_vi.structures.joint_problem import obstacle_to_joint
from inclusive_vi.structures.shared_problem import SharedProblem
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions

PAGE = Path(__file__).parent.parent / "docs" / "choosing-a-method.md"
HEADER = ["Structure", "Latents", "Default family", "Objectives", "`correction=`", "`correct=`"]
OBJECTIVES = sorted(
    name
    for name, cls in public_classes("objectives").items()
    if issubclass(cls, Objective) and cls is not Objective
)
REAL, BIT = constraints.real, constraints.boolean


class Sum(ivi.Model):
    """Each row observes the sum of the latents, which have these supports."""

    def __init__(self, shared=(), own=()):
        super().__init__()
        self.shared = {f"shared{i}": ivi.Latent((), support) for i, support in enumerate(shared)}
        self.own = {f"own{i}": ivi.Latent((), support, per_row=True) for i, support in enumerate(own)}

    def latents(self, schema):
        return self.shared | self.own

    def log_prior(self, z):
        return sum((-(z[name] ** 2) for name in self.shared), torch.zeros(()))

    def log_row_prior(self, z, data):
        return sum((-(z[name] ** 2) for name in self.own), torch.zeros_like(data["y"]))

    def predictive(self, z, data):
        return Normal(sum(z.values(), torch.zeros_like(data["y"])), 1.0)


class Switching(ivi.models.StateSpaceModel):
    def initial(self, theta):
        return Categorical(logits=torch.zeros(2))

    def transition(self, theta, state):
        return Categorical(logits=torch.eye(2)[state])

    def emission(self, theta, state):
        return Normal(1.0 * state, 1.0)


ROWS = {"y": torch.linspace(-1, 1, 300)}  # more than any default batch
SERIES = {"y": torch.linspace(0, 30, 48).sin().reshape(4, 12)}
KINDS = [
    ("shared", "continuous", partial(Sum, [REAL]), ROWS),
    ("shared", "some or all discrete", partial(Sum, [REAL, BIT]), ROWS),
    ("per-row", "continuous", partial(Sum, own=[REAL]), ROWS),
    ("per-row", "discrete", partial(Sum, own=[BIT]), ROWS),
    ("per-row", "of both kinds", partial(Sum, own=[BIT, REAL]), ROWS),
    ("population", "continuous", partial(Sum, [REAL], [REAL]), ROWS),
    ("population", "discrete in each unit", partial(Sum, [REAL], [BIT]), ROWS),
    ("population", "discrete and shared", partial(Sum, [BIT], [REAL]), ROWS),
    ("series", "continuous, in a few series", ivi.models.LinearGaussian, SERIES),
    ("series", "continuous, with networks", partial(ivi.models.DeepMarkov, size=1, hidden=[2]), SERIES),
    ("series", "discrete", Switching, SERIES),
]


def assembled(make, data, objective=None):
    """The checked parts and their rows, or None where they are refused."""
    model = make()
    dataset = traced(data, model)
    try:
        return assemble(model, dataset, None, objective, FitOptions(compile=False)), dataset.train
    except ivi.InclusiveVIError:
        return None


def of_shared_latents(parts, rows):
    structure = parts.target.structure
    if structure.nested:
        obstacle = obstacle_to_joint(parts.target)
    elif structure.all_shared:
        obstacle = SharedProblem(parts, FullDensity(parts.target, rows)).obstacle_to_hmc()
    else:
        return []
    return ["none", "imh", *["hmc"] * (not obstacle), "auto"]


def of_units(target):
    if target.structure.all_shared:
        return []
    if target.structure.in_time:
        return series_problem.CORRECTIONS
    if target.structure.nested:
        target = GivenShared(target, torch.zeros(1, target.space.size))
    obstacle = unit_ladder.obstacle_to_hmc(target)
    return [name for name in unit_ladder.CORRECTIONS if not (obstacle and name == "hmc")]


def cells(make, data):
    if not (default := assembled(make, data)):
        return ["refused", "", "", ""]
    parts, rows = default
    first = type(parts.objective).__name__
    others = [name for name in OBJECTIVES if name != first and assembled(make, data, name)]
    columns = (
        [type(parts.family).__name__],
        [f"**{first}**", *others],
        of_shared_latents(parts, rows),
        of_units(parts.target),
    )
    return [", ".join(column) for column in columns]


def test_the_table_of_what_goes_together_is_what_assembles():
    lines = [HEADER, ["---"] * len(HEADER), *([*kind[:2], *cells(*kind[2:])] for kind in KINDS)]
    table = "\n".join("| " + " | ".join(line) + " |" for line in lines)
    assert f"\n\n{table}\n\n" in PAGE.read_text(), f"Put this in {PAGE.name}:\n\n{table}"
