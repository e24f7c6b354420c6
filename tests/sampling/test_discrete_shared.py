"""Shared discrete latents against enumeration."""

import itertools

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Poisson, constraints

import inclusive_vi as ivi
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families import discrete_mixture
from inclusive_vi.randomness import Noise

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.errors.InclusiveVIWarning")


def selection(columns, rows=60):
    """A model with a bit and a coefficient for each correlated column, its data, and the exact answers."""
    noise = Noise("selection")
    x = 0.8 * noise.normal((rows, 1)) + 0.6 * noise.normal((rows, columns))
    y = x[:, 0] + 0.4 * x[:, 1] + noise.normal((rows,))

    class Selection(ivi.Model):
        def latents(self, schema):
            return {"used": ivi.Latent((columns,), constraints.boolean), "beta": ivi.Latent((columns,))}

        def log_prior(self, z):
            return Normal(0.0, 1.0).log_prob(z["beta"]).sum() - columns * torch.tensor(2.0).log()

        def predictive(self, z, data):
            return Normal(data["x"] @ (z["used"] * z["beta"]), 1.0)

    bits = torch.tensor(list(itertools.product([0.0, 1.0], repeat=columns)), dtype=x.dtype)
    terms = MultivariateNormal(0 * y, (x * bits[:, None]) @ x.T + torch.eye(rows)).log_prob(y)
    return (
        Selection(),
        (x, y),
        terms.softmax(0) @ bits,
        float(terms.logsumexp(0) - torch.tensor(len(bits)).log()),
    )


def test_selection_among_ten_columns_matches_enumeration(tmp_path):
    model, data, chances, evidence = selection(10)
    posterior = ivi.fit(model, data, compile=False, max_steps=50)
    assert posterior.diagnostics().trusted
    assert posterior.summary()["mean"][:10].to_numpy() == pytest.approx(chances.numpy(), abs=0.03)
    assert posterior.evidence().estimate == pytest.approx(evidence, abs=0.05)
    posterior.save(tmp_path / "fit.pt")
    assert set(ivi.load(tmp_path / "fit.pt", model=model).sample(50)["used"].unique().tolist()) == {0.0, 1.0}


def test_gibbs_and_hmc_serve_where_the_values_are_not_enumerated(monkeypatch):
    monkeypatch.setattr(discrete_mixture, "_MOST_COMBINATIONS", 1)
    model, data, chances, _ = selection(3, rows=15)
    posterior = ivi.fit(model, data, compile=False, max_steps=0, correction="hmc")
    assert posterior.diagnostics().trusted and posterior.diagnostics().correction == "hmc"
    assert posterior.summary()["mean"][:3].to_numpy() == pytest.approx(chances.numpy(), abs=0.04)


def test_a_change_point_with_two_modes_gets_a_probability_for_each_value():
    counts = torch.tensor([6.0, 7, 5, 8, 6, 3, 4, 3, 4, 3, 4, 4, 3, 4, 1, 1, 2, 1, 1, 2], dtype=torch.float64)
    steps, when = torch.arange(20), torch.arange(1, 20)

    def log_density(z):
        rates = z["rates"][(steps >= z["when"]).long()]
        return Poisson(rates).log_prob(counts).sum() - 0.2 * z["rates"].sum()

    before = counts.cumsum(0)[:-1]
    sides = ((before, when), (counts.sum() - before, 20 - when))
    exact = sum((1 + total).lgamma() - (1 + total) * (0.2 + length).log() for total, length in sides).softmax(
        0
    )
    latents = {
        "when": ivi.Latent((), constraints.integer_interval(1, 19)),
        "rates": ivi.Latent((2,), constraints.positive),
    }
    posterior = ivi.fit(log_density, latents=latents, compile=False, max_steps=50)
    found = posterior.summary()["mean"]
    assert posterior.diagnostics().trusted
    assert [found.get(f"when={value}", 0.0) for value in range(1, 20)] == pytest.approx(
        exact.tolist(), abs=0.03
    )


def test_discrete_latents_alone_need_no_gradient():
    table = torch.tensor([0.0, 2.0, 1.0], dtype=torch.float64)
    latents = {"choice": ivi.Latent((3,), constraints.one_hot)}
    posterior = ivi.fit(lambda z: table[z["choice"].argmax()], latents=latents, max_steps=5)
    assert posterior.diagnostics().trusted
    assert posterior.summary()["mean"].to_numpy() == pytest.approx(table.softmax(0).numpy(), abs=0.02)


@pytest.mark.parametrize(
    ("support", "options", "message"),
    [
        (constraints.nonnegative_integer, {}, "Give it bounds"),
        (constraints.boolean, {"objective": "ELBO"}, "Use MSC"),
        (constraints.boolean, {"family": "FullRankGaussian"}, "Use DiscreteMixture"),
    ],
)
def test_what_cannot_work_is_refused(support, options, message):
    with pytest.raises(InclusiveVIError, match=message):
        ivi.fit(lambda z: -z["count"], latents={"count": ivi.Latent((), support)}, **options)
