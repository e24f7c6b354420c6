"""A density that rounding has spoiled is named, and one that only has steps is not."""

import pytest
import torch
from scipy import stats
from torch.distributions import Beta, Dirichlet, Geometric, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.randomness import Noise

pytestmark = pytest.mark.filterwarnings("error:NOT TRUSTED")
ONE, UNIT = {"a": ivi.Latent()}, {"a": ivi.Latent(support=constraints.unit_interval)}
ZEROS = torch.zeros(30).double()


def far_in_a_tail(z):
    chance = 1 - Normal(z["a"], 1.0).cdf(ZEROS + 8)
    return Normal(-3.0, 0.1).log_prob(z["a"]) + chance.log().sum()


@pytest.mark.parametrize(
    ("log_density", "latents", "message"),
    [
        (
            lambda z: Beta(1.0, 0.02).log_prob(z["a"]) + Geometric(z["a"]).log_prob(ZEROS).sum(),
            UNIT,
            "of a bound",
        ),
        (lambda z: Beta(0.001, 5.0).log_prob(z["a"]), UNIT, "of a bound"),
        (far_in_a_tail, ONE, "noise"),
        (lambda z: -0.5 * ((z["a"] + 1e8) ** 2 - 2e8 * z["a"] - 1e16), ONE, "noise"),
    ],
    ids=["upper bound", "underflow", "a cdf's tail", "large squares"],
)
def test_rounding_is_named(log_density, latents, message):
    with pytest.warns(ivi.InclusiveVIWarning, match=f"rounding {message}"):
        assert not ivi.fit(log_density, latents=latents).diagnostics().trusted


def test_a_little_mass_within_rounding_of_a_bound_does_no_harm():
    row, exact = (
        ivi.fit(lambda z: Beta(1.0, 0.15).log_prob(z["a"]), latents=UNIT).summary().iloc[0],
        stats.beta(1, 0.15),
    )
    assert [row["mean"], row["sd"]] == pytest.approx([exact.mean(), exact.std()], abs=0.1 * exact.std())


def test_tiny_shares_of_a_simplex_are_not_rounded_away():
    prior, shares = Dirichlet(torch.tensor([3.0, 0.05, 2.0, 0.05])), {"a": ivi.Latent(4, constraints.simplex)}
    draws = ivi.fit(lambda z: prior.log_prob(z["a"]), latents=shares).sample(8000)["a"]
    exact = prior.concentration.digamma() - prior.concentration.sum().digamma()
    assert draws.log().mean(0).tolist() == pytest.approx(exact.tolist(), rel=0.12)


def test_a_density_with_steps_is_not_taken_for_noise():
    days = torch.arange(-20.0, 20).double()
    y = 0.7 * (days > 0) + Noise("steps").normal((40,))

    def log_density(z):
        return -0.5 * (z["a"] / 3) ** 2 - 0.5 * (y - 0.7 * (days > z["a"])).square().sum()

    assert ivi.fit(log_density, latents=ONE).diagnostics().trusted
