import math

import numpy as np
import pytest
import torch
from torch.distributions import Beta, Dirichlet, Gamma, constraints

import inclusive_vi as ivi
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.estimators.chains import independent_chains
from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.posterior.expectations import expect, latent_means
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions

LATENTS = {
    "rate": ivi.Latent(support=constraints.positive),
    "chance": ivi.Latent(support=constraints.unit_interval),
    "shares": ivi.Latent((3,), constraints.simplex),
}
MEANS = torch.tensor([10, 0.4, 0.2, 0.3, 0.5], dtype=torch.float64)


def log_density(z):
    shares = Dirichlet(torch.tensor([40.0, 60.0, 100.0], dtype=torch.float64)).log_prob(z["shares"])
    return Gamma(80.0, 8.0).log_prob(z["rate"]) + Beta(20.0, 30.0).log_prob(z["chance"]) + shares


@pytest.fixture(scope="module")
def posterior():
    return ivi.fit(log_density, latents=LATENTS, correction="imh", compile=False)


def untrained(function, latents, family, draws=6400):
    """Chains whose proposal is the family as it starts, near N(0, I)."""
    dataset = Dataset()
    parts = assemble(LogDensity(function, latents), dataset, family, "MSC", FitOptions()).requires_grad_(
        False
    )
    noise = parts.noise("test")
    return independent_chains(*parts.propose(dataset.train, draws, noise), noise), parts


def test_summary_is_right_and_far_sharper_than_the_plain_mean(posterior):
    summary = posterior.summary()
    plain_error = mean_and_error(posterior.fitted.target.space.flatten(posterior.fitted.chains.draws))[
        1
    ].numpy()
    assert (np.abs(summary["mean"] - MEANS.numpy()) < 4 * summary["mcse"]).all()
    assert (summary["mcse"] < plain_error / 2.5).all()


def test_expect_keeps_the_shape_of_the_function(posterior):
    value, error = posterior.expect(lambda z: z["shares"][:, None] * z["shares"] * z["rate"])
    shares = MEANS[2:]
    exact = 10 * (200 * shares[:, None] * shares + shares.diag()) / 201
    assert value.shape == error.shape == (3, 3)
    assert ((value - exact).abs() < 4 * error).all() and (error < 1e-3 * exact).all()


def test_indicators_stay_probabilities(posterior):
    levels = torch.tensor([0.0, 6.5, 10.0, 14.0, 1e3], dtype=torch.float64)
    value, error = posterior.expect(lambda z: z["rate"] < levels)
    exact = torch.special.gammainc(levels.new_tensor(80.0), 8 * levels)
    assert value[[0, -1]].tolist() == [0, 1] and error[[0, -1]].tolist() == [0, 0]
    assert ((value >= 0) & (value <= 1)).all()
    assert ((value - exact).abs() <= 4 * error + 3e-4).all()
    assert error[2] < 0.5 / posterior.fitted.chains.acceptance.numel() ** 0.5


def test_a_function_that_vmap_cannot_batch_gives_the_same_answer():
    chains, parts = untrained(lambda z: -0.6 * z["x"] ** 2, {"x": ivi.Latent()}, "FullRankGaussian", 1280)
    batched = expect(lambda z: (z["x"].sin(), z["x"] > 0), chains, parts)
    looped = expect(lambda z: np.array([math.sin(z["x"]), 1 if z["x"] > 0 else 0]), chains, parts)
    torch.testing.assert_close(looped, batched)
    assert not parts.target.batcher.looped
    assert expect(lambda z: 3, chains, parts) == (3, 0)


def test_a_function_cannot_alter_the_draws():
    chains, parts = untrained(lambda z: -0.6 * z["x"] ** 2, {"x": ivi.Latent()}, "FullRankGaussian", 1280)
    before = chains.points.clone()
    expect(lambda z: z["x"].add_(1), chains, parts)
    assert torch.equal(chains.points, before)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("rate", "function of one draw"),
        (lambda z: z["rat"], "Did you mean 'rate'"),
        (lambda z: z, "must return a real or boolean"),
        (lambda z: None, "returned None"),
        (lambda z: (z["rate"], z["shares"]), "torch.cat"),
        (lambda z: z["shares"][z["shares"] > 0.3], "one shape for every draw"),
        (lambda z: z["shares"][:, 0], r"'shares' \(3,\)\. IndexError"),
        (lambda z: (z["rate"] - 10).log(), "NaN or infinite at"),
    ],
)
def test_bad_functions_are_refused_with_the_cause(posterior, function, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        posterior.expect(function)


def test_a_function_may_be_undefined_where_the_posterior_is_zero():
    def truncated(z):
        return torch.where(z["x"] > -2, -0.5 * z["x"] ** 2, -math.inf)

    chains, parts = untrained(truncated, {"x": ivi.Latent()}, "FullRankGaussian")
    value, error = expect(lambda z: (z["x"] + 2).sqrt() ** 2, chains, parts)
    exact = 2 + math.exp(-2) / math.sqrt(2 * math.pi) / (0.5 * math.erfc(-(2**0.5)))
    assert abs(value - exact) < 4 * error < 4 * 0.4 / 80


@pytest.mark.parametrize("family", ["MeanFieldGaussian", "LowRankGaussian", "StudentT", "CouplingFlow"])
def test_every_kind_of_family_gains(family):
    chains, parts = untrained(
        lambda z: -0.55 * (z["x"] - 0.1).square().sum(), {"x": ivi.Latent((2,))}, family
    )
    value, error = latent_means(chains, parts)
    assert ((value - 0.1).abs() < 4 * error).all()
    assert (error < 0.7 * mean_and_error(chains.draws)[1]).all()


def test_constant_entries_have_no_error():
    latents = {"factor": ivi.Latent((2, 2), constraints.corr_cholesky)}
    chains, parts = untrained(lambda z: 3 * z["factor"][1, 1].log(), latents, "FullRankGaussian")
    value, error = latent_means(chains, parts)
    assert value[:2].tolist() == [1, 0] and error[:2].tolist() == [0, 0]
    assert abs(value[2]) < 4 * error[2]


def test_a_thousand_latents():
    latents = {"x": ivi.Latent((1000,))}
    chains, parts = untrained(
        lambda z: -0.5 * (z["x"] - 0.003).square().sum(), latents, "MeanFieldGaussian", 4096
    )
    value, error = latent_means(chains, parts)
    assert 0.92 < ((value - 0.003).abs() < 1.96 * error).double().mean() < 0.98
    assert error.mean() < 0.3 / 64
    value, error = expect(lambda z: z["x"][700] ** 2, chains, parts)
    assert abs(value - 1) < 4 * error < 4 * 0.5 / 64


def test_a_loaded_posterior_gives_the_same_expectations(posterior, tmp_path):
    posterior.save(tmp_path / "saved.pt")
    loaded = ivi.load(tmp_path / "saved.pt")
    torch.testing.assert_close(*(item.expect(lambda z: z["rate"].log()) for item in (loaded, posterior)))
