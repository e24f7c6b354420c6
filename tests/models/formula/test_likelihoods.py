"""Likelihoods, links, censoring and known errors, against SciPy. Every parameter differs between rows."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from inclusive_vi.modelling.rows import Schema
from inclusive_vi.models.regression.formula.response import Response
from inclusive_vi.posterior.predictive_draws import draw_for_each
from inclusive_vi.randomness import Noise

ETA, SCALE, SHARE = np.array([-1.0, 0.3, 1.5]), np.array([0.6, 0.4, 0.7]), np.array([0.2, 0.5, 0.3])
MEAN, CHANCE, TRIALS = np.exp(ETA), special.expit(ETA), np.array([3.0, 8, 20])
SHAPE = 1 / SCALE
COUNTS = stats.nbinom(SHAPE, SHAPE / (SHAPE + MEAN))
REFERENCES = {
    "normal": stats.norm(ETA, SCALE),
    "beta": stats.beta(CHANCE * 3 * SHAPE, (1 - CHANCE) * 3 * SHAPE),
    "beta_binomial": stats.betabinom(TRIALS, CHANCE * SHAPE, (1 - CHANCE) * SHAPE),
    "lognormal": stats.lognorm(SCALE, scale=MEAN),
    "weibull": stats.weibull_min(SHAPE, scale=MEAN / special.gamma(1 + SCALE)),
    "zero_inflated_negative_binomial": COUNTS,
    "hurdle_poisson": stats.poisson(MEAN),
    "hurdle_negative_binomial": COUNTS,
    "hurdle_gamma": stats.gamma(SHAPE, scale=MEAN * SCALE),
    "hurdle_lognormal": stats.lognorm(SCALE, scale=MEAN),
}
GIVEN = {"sigma": SCALE, "dispersion": SCALE, "shape": SHAPE, "precision": 3 * SHAPE, "zero_share": SHARE}


def response(likelihood, link=None, **labels):
    made = Response(Schema(labels={"likelihood": [likelihood], "outcome": ["y"], **labels}), link)
    return made, {name: torch.tensor(GIVEN[name]) for name in made.parameters}


def tensors(**arrays):
    return {name: torch.tensor(values, dtype=torch.float64) for name, values in arrays.items()}


@pytest.mark.parametrize("name", REFERENCES)
def test_densities_moments_and_draws_are_scipys(name):
    rest, (made, z), eta = REFERENCES[name], response(name), torch.tensor(ETA)
    share = SHARE * ("zero_share" in z)
    cut = rest.cdf(0) if name.startswith("hurdle") else 0.0
    weight = (1 - share) / (1 - cut)
    for y in [rest.ppf(0.8) + hasattr(rest.dist, "pmf"), *[np.zeros(3)] * ("zero_share" in z)]:
        density = rest.pmf(y) if hasattr(rest.dist, "pmf") else rest.pdf(y)
        expected = np.where(y == 0, share + name.startswith("zero") * weight * density, weight * density)
        data = tensors(y=y, trials=TRIALS)
        distribution = made.distribution(eta, z, data)
        np.testing.assert_allclose(made.log_prob(eta, z, data).exp(), expected, rtol=1e-6)
        np.testing.assert_allclose(distribution.log_prob(data["y"]).exp(), expected, rtol=1e-6)
    np.testing.assert_allclose(distribution.mean, weight * rest.mean(), rtol=1e-6)
    second = weight * (rest.var() + rest.mean() ** 2)
    np.testing.assert_allclose(distribution.variance + distribution.mean**2, second, rtol=1e-6)
    calls = []

    def at(draw):
        calls.append(draw)
        rows = {key: value.repeat(400) for key, value in (z | data).items()}
        return made.distribution(draw["eta"], rows, rows)

    drawn = draw_for_each(at, {"eta": eta.repeat(100, 400)}, torch.Size([1200]), Noise(0)).view(-1, 3).numpy()
    assert len(calls) == 1  # all draws were made at once
    for point in (np.zeros(3), *(rest.ppf(level).clip(0) for level in (0.3, 0.7, 0.95))):
        assert (
            np.abs((drawn <= point).mean(0) - share - weight * (rest.cdf(point) - cut)).max() < 0.01
        )  # 4 errors


@pytest.mark.parametrize(
    ("link", "eta", "chance"),
    [
        ("probit", 3 * ETA, stats.norm.cdf(3 * ETA)),
        ("cloglog", ETA, stats.gumbel_l.cdf(ETA)),
        ("cauchit", ETA, stats.cauchy.cdf(ETA)),
        ("log", np.log(CHANCE), CHANCE),
        ("identity", CHANCE, CHANCE),
    ],
)
def test_links_of_a_chance(link, eta, chance):
    data, made = tensors(y=[1, 2, 19], trials=TRIALS), response("binomial", link)[0]
    expected = stats.binom(TRIALS, chance)
    np.testing.assert_allclose(made.log_prob(torch.tensor(eta), {}, data), expected.logpmf([1, 2, 19]))
    np.testing.assert_allclose(made.distribution(torch.tensor(eta), {}, data).mean, expected.mean())
    assert f"{link}(p) = eta" in made.statement()[0]


@pytest.mark.parametrize(("link", "eta"), [("identity", MEAN), ("sqrt", MEAN**0.5), ("inverse", 1 / MEAN)])
def test_links_of_a_positive_mean_reject_what_is_impossible(link, eta):
    (made, z), data, eta = response("gamma", link), tensors(y=[1, 2, 3]), torch.tensor(eta)
    np.testing.assert_allclose(made.log_prob(eta, z, data), REFERENCES["hurdle_gamma"].logpdf([1, 2, 3]))
    assert made.log_prob(-eta, z, data).isnan().all()


@pytest.mark.parametrize(
    ("link", "noise"), [("probit", stats.norm), ("cloglog", stats.gumbel_l), ("cauchit", stats.cauchy)]
)
def test_links_of_ordered_classes(link, noise):
    made, z = response("ordinal", link)[0], tensors(thresholds=[-0.5, 0.8])
    expected = np.diff(noise.cdf(np.array([-np.inf, -0.5, 0.8, np.inf]) - ETA[:, None]))
    eta = torch.tensor(ETA, requires_grad=True)
    terms = made.log_prob(eta, z, tensors(y=[0, 1, 2]))
    np.testing.assert_allclose(terms.detach().exp(), expected.diagonal())
    np.testing.assert_allclose(made.distribution(eta.detach(), z, {}).probs, expected)
    assert torch.autograd.gradcheck(lambda at: made.log_prob(at, z, tensors(y=[0, 1, 2])), eta)


@pytest.mark.parametrize("name", ["normal", "lognormal", "weibull"])
@pytest.mark.parametrize("tail", ["ppf", "isf"])
@pytest.mark.parametrize("level", [0.3, 1e-20])
def test_censoring_far_into_both_tails(name, tail, level):
    rest, (made, z) = REFERENCES[name], response(name, cens=["cut", "upper"])
    y, upper = np.sort([getattr(rest, tail)(each) for each in (level, level / 3)], 0)
    expected = {0: rest.logpdf(y), 1: rest.logsf(y), -1: rest.logcdf(y), 2: np.log(2 / 3 * level)}
    for code, value in expected.items():
        eta = torch.tensor(ETA, requires_grad=True)
        terms = made.log_prob(eta, z, tensors(y=y, upper=upper if code == 2 else y, censored=[code] * 3))
        np.testing.assert_allclose(terms.detach(), value, rtol=1e-6, atol=1e-9)
        assert torch.autograd.grad(terms.sum(), eta)[0].isfinite().all()


@pytest.mark.parametrize(("labels", "sd"), [(["e"], SHARE), (["e", "sigma"], np.hypot(SHARE, SCALE))])
def test_known_errors_replace_sigma_or_add_to_it(labels, sd):
    made, z = response("normal", "log", se=labels)
    terms = made.log_prob(torch.tensor(ETA), z, tensors(y=[1, 2, 3], error=SHARE))
    np.testing.assert_allclose(terms, stats.norm(MEAN, sd).logpdf([1, 2, 3]))
    assert made.statement() == [f"y ~ normal(exp(eta), {'sqrt(sigma^2 + e^2)' if z else 'e'})"]
