"""Posteriors that lie far from the origin, or in several places."""

import math

import pytest
import torch
from torch.distributions import Normal, Uniform, constraints

import inclusive_vi as ivi
from inclusive_vi.randomness import Noise

pytestmark = pytest.mark.filterwarnings("error:NOT TRUSTED")
POSITIVE = ivi.Latent(support=constraints.positive)
HOURS = torch.arange(0.0, 6000, 37).double() + Noise("hours").uniform((163,))
TIDE = 1.5 * (2 * math.pi * HOURS / 412).sin() + Noise("tide").normal((163,))


def log_tide(period):
    return -0.5 * (TIDE - 1.5 * (2 * math.pi * HOURS / period[..., None]).sin()).square()


class HandWritten(ivi.Model):
    def latents(self, schema):
        return {"period": ivi.Latent()}

    def log_prior(self, z):
        return -0.5 * ((z["period"] - 450) / 60) ** 2

    def log_likelihood(self, z, data):
        return -0.5 * (data["y"] - 1.5 * (2 * math.pi * data["x"] / z["period"]).sin()).square()


def among_many(z):
    others = Normal(0.0, 1.0).log_prob(z["others"]).sum()
    return Normal(450.0, 60.0).log_prob(z["period"]) + log_tide(z["period"]).sum() + others


@pytest.mark.parametrize(
    "fit",
    [
        lambda: ivi.fit(HandWritten(), {"x": HOURS, "y": TIDE}),
        lambda: ivi.fit(
            lambda z: HandWritten.log_prior(None, z) + log_tide(z["period"]).sum(),
            latents={"period": POSITIVE},
        ),
        lambda: ivi.fit(among_many, latents={"period": ivi.Latent(), "others": ivi.Latent(60)}),
    ],
    ids=["a model's prior", "a bare density", "a distribution among many latents"],
)
def test_a_period_far_from_the_origin_is_found(fit):
    grid = torch.linspace(200, 700, 5001).double()
    weights = (log_tide(grid).sum(1) - 0.5 * ((grid - 450) / 60) ** 2).softmax(0)
    mean = weights @ grid
    sd, row = (weights @ (grid - mean) ** 2).sqrt(), fit().summary().loc["period"]
    assert abs(row["mean"] - mean) < 0.1 * sd and abs(row["sd"] / sd - 1) < 0.1


def test_a_narrow_support_that_was_not_declared_is_found():
    posterior = ivi.fit(lambda z: Uniform(7e5, 7e5 + 1).log_prob(z["a"]), latents={"a": ivi.Latent()})
    assert posterior.summary().loc["a", ["mean", "sd"]].tolist() == pytest.approx(
        [7e5 + 0.5, 12**-0.5], abs=0.02
    )


@pytest.mark.parametrize(("first", "sd"), [(0.0, 1.0), (3000.0, 0.01)])
def test_two_modes_are_weighed_by_their_evidence(first, sd, tmp_path):
    gap = 10 * sd / 5**0.5

    def log_density(z):
        terms = [Normal(centre, sd).log_prob(z["x"]).sum() for centre in (first, first + gap)]
        return torch.logaddexp(math.log(0.3) + terms[0], math.log(0.7) + terms[1])

    posterior = ivi.fit(log_density, latents={"x": ivi.Latent(5)})
    summary, spread = posterior.summary(), (sd**2 + 0.21 * gap**2) ** 0.5
    assert ((summary["mean"] - first - 0.7 * gap).abs() < 0.05 * spread).all()
    assert ((summary["sd"] / spread - 1).abs() < 0.05).all()
    assert posterior.evidence().reliable and posterior.evidence().estimate == pytest.approx(0, abs=0.03)
    posterior.save(tmp_path / "fit.pt")
    draws = ivi.load(tmp_path / "fit.pt", model=log_density).sample(100_000)["x"]  # more than were kept
    assert float((draws.mean(1) > first + gap / 2).double().mean()) == pytest.approx(0.7, abs=0.015)


def relabellings(count):
    """Each ordering of `count` separate values is a mode. The prior holds an entry that no value needs."""
    values = 10.0 * torch.arange(count).double()
    return lambda z: (
        (-0.5 * (z["x"] - values[:, None]) ** 2).logsumexp(1).sum() - (z["x"] / 50).square().sum()
    )


def test_all_six_relabellings_are_found():
    posterior = ivi.fit(relabellings(3), latents={"x": ivi.Latent(3)}, max_steps=100, stop=False)
    assert any("has 6 separate modes" in message for message in posterior.diagnostics().messages)
    assert posterior.summary()["mean"].tolist() == pytest.approx([10, 10, 10], abs=0.5)


def test_more_modes_than_the_search_keeps_are_not_trusted():
    with pytest.warns(ivi.InclusiveVIWarning, match="NOT TRUSTED"):
        ivi.fit(relabellings(5), latents={"x": ivi.Latent(5)}, max_steps=50, stop=False)
