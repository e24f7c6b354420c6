import numpy as np
import pytest
import torch
from scipy.stats import norm, poisson
from torch.distributions import MultivariateNormal, Normal, Poisson, constraints

import inclusive_vi as ivi
from inclusive_vi.models import StateSpaceModel

COUNTS = np.random.default_rng(0).poisson(np.exp(3 + np.sin(np.arange(25) / 3)))[None].astype(float)


class Counts(StateSpaceModel):
    def unknowns(self, schema):
        return {"sigma": ivi.Latent(support=constraints.positive)}

    def initial(self, theta):
        return Normal(0.0, 3.0)

    def transition(self, theta, state):
        return Normal(state, theta["sigma"])

    def emission(self, theta, state):
        return Poisson(state.exp())


def variant(**members):
    return type("Variant", (Counts,), members)()


def with_value(step, value):
    y = COUNTS.copy()
    y[0, step] = value
    return y


def exact(sigma):
    """The log likelihood of all counts but the first, on a grid. The series begins at the second."""
    grid, total = np.linspace(-2, 8, 250), 0.0
    belief, moves = (norm.pdf(grid, *at) * (grid[1] - grid[0]) for at in ((0, 3), (grid[:, None], sigma)))
    for count in COUNTS[0, 1:]:
        belief = (belief @ moves if total else belief) * poisson.pmf(count, np.exp(grid))
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_users_model_of_counts_with_a_gap_needs_no_tuning(dtype):
    posterior = ivi.fit(Counts(), {"y": with_value(0, np.nan)}, dtype=dtype, max_steps=120, stop=False)
    assert posterior.diagnostics().trusted
    sigma = posterior.summary().loc["sigma[0]", "mean"]
    assert exact(sigma) > max(map(exact, np.linspace(0.1, 0.8, 30))) - 0.05
    assert abs(posterior.evidence().estimate - exact(sigma)) < 4 * posterior.evidence().standard_error


@pytest.mark.parametrize(
    ("y", "reason"),
    [
        (COUNTS[0], r"values\[None\]"),
        (COUNTS.T, "transpose it"),
        (COUNTS[:, :5], "Series '0' is too short"),
        (np.ones((1, 20)), "Series '0' is constant"),
        (with_value(3, np.inf), "infinite at step 3"),
        (with_value(4, 2.5), "2.5 at step 4, which Poisson cannot produce"),
    ],
)
def test_bad_series_are_named(y, reason):
    with pytest.raises(ivi.InclusiveVIError, match=reason):
        ivi.fit(Counts(), {"y": y})


@pytest.mark.parametrize(
    ("members", "reason"),
    [
        (
            {"transition": lambda self, theta, state: Poisson(state.exp())},
            "cannot be the distribution of a state",
        ),
        ({"transition": lambda self, theta, state: Normal(state, theta["sd"])}, "does not list"),
        ({"emission": lambda self, theta, state: Poisson((state - state.mean()).exp())}, "mixes up"),
        ({"state_shape": (2,)}, "Index from the end"),
        ({"state_shape": 2}, "state_shape is"),
        ({"starts": lambda self, y: [{"sigma": -1.0}]}, "outside its support"),
        ({"starts": lambda self, y: [{"sigam": 1.0}]}, "Did you mean 'sigma'"),
        ({"emission": StateSpaceModel.emission}, "must define emission"),
    ],
)
def test_mistakes_in_a_model_are_named(members, reason):
    with pytest.raises(ivi.InclusiveVIError, match=reason):
        ivi.fit(variant(**members), {"y": COUNTS})


def test_a_joint_emission_refuses_a_partly_missing_step():
    def emission(self, theta, state):
        return MultivariateNormal(torch.stack([state, state], -1), torch.eye(2).double())

    with pytest.raises(ivi.InclusiveVIError, match="Step 6 of series '0' is partly missing"):
        ivi.fit(variant(emission=emission), {"y": np.stack([COUNTS, with_value(6, np.nan)], -1)})
