"""Every distribution of torch, and Pyro's usual ones, is batched and fitted to its answer by quadrature."""

from contextlib import nullcontext

import pytest
import torch
from torch import distributions as d
from torch.distributions import constraints

import inclusive_vi as ivi
from inclusive_vi.modelling.batching import Tolerance
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.modelling.model_checks import settle_batching
from inclusive_vi.modelling.rows import Rows, Schema
from inclusive_vi.modelling.target import Target
from inclusive_vi.randomness import seeded

pyro = pytest.importorskip("pyro")
p = pyro.distributions
pytestmark = pytest.mark.filterwarnings("error::inclusive_vi.InclusiveVIWarning", "ignore:NOT TRUSTED")

STEPS, EYE = torch.tensor([-1.0, 0.0, 1.0]).double(), torch.eye(2).double()
HALF = torch.tensor(0.5).double()

#: Each as a function of one real number.
TORCH = {
    "Bernoulli": lambda a: d.Bernoulli(a.sigmoid()),
    "Beta": lambda a: d.Beta(1 + a.exp(), 2.0),
    "Binomial": lambda a: d.Binomial(9, logits=a),
    "Categorical": lambda a: d.Categorical(logits=a * STEPS),
    "Cauchy": lambda a: d.Cauchy(a, 1.0),
    "Chi2": lambda a: d.Chi2(2 + a.exp()),
    "ContinuousBernoulli": lambda a: d.ContinuousBernoulli(logits=a),
    "Dirichlet": lambda a: d.Dirichlet(1 + (a * STEPS).exp()),
    "Exponential": lambda a: d.Exponential(a.exp()),
    "FisherSnedecor": lambda a: d.FisherSnedecor(3 + a.exp(), 30.0),
    "Gamma": lambda a: d.Gamma(2.0, a.exp()),
    "GeneralizedPareto": lambda a: d.GeneralizedPareto(0.0, a.exp(), 0.05),
    "Geometric": lambda a: d.Geometric(a.sigmoid()),
    "Gumbel": lambda a: d.Gumbel(a, 1.0),
    "HalfCauchy": lambda a: d.HalfCauchy(a.exp()),
    "HalfNormal": lambda a: d.HalfNormal(a.exp()),
    "Independent": lambda a: d.Independent(d.Normal(a * STEPS, 1.0), 1),
    "InverseGamma": lambda a: d.InverseGamma(12.0, a.exp()),
    "Kumaraswamy": lambda a: d.Kumaraswamy(1 + a.exp(), 2.0),
    "LKJCholesky": lambda a: d.LKJCholesky(2, 1 + a.exp()),
    "Laplace": lambda a: d.Laplace(a, 1.0),
    "LogNormal": lambda a: d.LogNormal(a, 0.3),
    "LogisticNormal": lambda a: d.LogisticNormal(a * STEPS[::2], 0.5),
    "LowRankMultivariateNormal": lambda a: d.LowRankMultivariateNormal(
        0 * EYE[0], EYE[:, :1], a.exp() + EYE[0]
    ),
    "MixtureSameFamily": lambda a: d.MixtureSameFamily(d.Categorical(logits=a * STEPS), d.Normal(STEPS, 1.0)),
    "Multinomial": lambda a: d.Multinomial(6, (a * STEPS).softmax(0)),
    "MultivariateNormal": lambda a: d.MultivariateNormal(EYE[0], 0.3 + a.exp() * EYE),
    "NegativeBinomial": lambda a: d.NegativeBinomial(a.exp(), 0.6),
    "Normal": lambda a: d.Normal(a, 1.0),
    "OneHotCategorical": lambda a: d.OneHotCategorical(logits=a * STEPS),
    "OneHotCategoricalStraightThrough": lambda a: d.OneHotCategoricalStraightThrough(logits=a * STEPS),
    "Pareto": lambda a: d.Pareto(1.0, 12 + a.exp()),
    "Poisson": lambda a: d.Poisson(a.exp()),
    "RelaxedBernoulli": lambda a: d.RelaxedBernoulli(4 * HALF, logits=a),
    "RelaxedOneHotCategorical": lambda a: d.RelaxedOneHotCategorical(4 * HALF, logits=a * STEPS),
    "StudentT": lambda a: d.StudentT(12 + a.exp(), a, 1.0),
    "TransformedDistribution": lambda a: d.TransformedDistribution(d.Normal(a, 1.0), d.SoftplusTransform()),
    "Uniform": lambda a: d.Uniform(-HALF, 1 + a.exp()),
    "VonMises": lambda a: d.VonMises(0.3, a.exp()),
    "Weibull": lambda a: d.Weibull(a.exp(), 2.0),
    "Wishart": lambda a: d.Wishart(10 * HALF, a.exp() * EYE),
}
PYRO = {
    "AsymmetricLaplace": lambda a: p.AsymmetricLaplace(a, 1.0, 0.7),
    "BetaBinomial": lambda a: p.BetaBinomial(a.exp(), 2.0, 9),
    "Binomial": lambda a: p.Binomial(9, a.sigmoid()),
    "DirichletMultinomial": lambda a: p.DirichletMultinomial((a * STEPS).exp(), 6),
    "FoldedDistribution": lambda a: p.FoldedDistribution(p.Normal(a.exp(), 1.0)),
    "GammaPoisson": lambda a: p.GammaPoisson(a.exp(), 0.5),
    "HalfCauchy": lambda a: p.HalfCauchy(a.exp()),
    "InverseGamma": lambda a: p.InverseGamma(12.0, a.exp()),
    "LKJ": lambda a: p.LKJ(2, 1 + a.exp()),
    "Logistic": lambda a: p.Logistic(a, 1.0),
    "MultivariateStudentT": lambda a: p.MultivariateStudentT(12.0, a * EYE[0], EYE),
    "OrderedLogistic": lambda a: p.OrderedLogistic(a, STEPS),
    "SkewLogistic": lambda a: p.SkewLogistic(a, 1.0, 2.0),
    "SoftLaplace": lambda a: p.SoftLaplace(a, 1.0),
    "ZeroInflatedNegativeBinomial": lambda a: p.ZeroInflatedNegativeBinomial(
        a.exp(), probs=HALF, gate=HALF / 2
    ),
    "ZeroInflatedPoisson": lambda a: p.ZeroInflatedPoisson(3 * HALF, gate_logits=a),
}
CASES = [pytest.param(make, id=name) for name, make in TORCH.items()]
CASES += [pytest.param(make, id=f"pyro.{name}") for name, make in PYRO.items()]
QUICK = {"max_steps": 10, "stop": False, "correction": "imh"}


def test_every_distribution_of_torch_is_listed():
    classes = {name for name in d.__all__ if isinstance(getattr(d, name), type)}
    stock = {name for name in classes if issubclass(getattr(d, name), d.Distribution)}
    assert stock - set(TORCH) == {"Distribution", "ExponentialFamily"}


def assert_moments(values, weights, mean, sd):
    exact = weights @ values
    spread = (weights @ (values - exact) ** 2).sqrt()
    assert abs(mean - exact) < 0.1 * spread and abs(sd / spread - 1) < 0.1


@pytest.mark.parametrize("make", CASES)
def test_as_a_likelihood(make):
    with seeded("observations"):
        y = make(HALF).sample((12,))

    def log_density(z):
        return make(z["a"]).log_prob(y).sum() - 0.5 * z["a"] ** 2

    def program():
        a = pyro.sample("a", p.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)) if y.ndim < 3 else nullcontext():  # LKJ cannot be expanded
            pyro.sample("y", make(a), obs=y)

    if isinstance(make(HALF), p.Distribution):
        posterior = ivi.fit(ivi.from_pyro(program), **QUICK)
    else:
        posterior = ivi.fit(log_density, latents={"a": ivi.Latent()}, **QUICK)
    grid = torch.linspace(-4.5, 4.5, 181).double()
    if isinstance(make(HALF), d.Uniform):
        grid = (y.max() - 1).log() + 1e-9 + (grid + 4.5) ** 2 / 20
    with Tolerance():  # GeneralizedPareto raises in double precision
        terms = torch.stack([log_density({"a": a}) for a in grid]) + torch.gradient(grid)[0].log()
    assert_moments(grid, terms.softmax(0), *posterior.summary().loc["a", ["mean", "sd"]])


def can_be_a_prior(prior):
    """Supports of positive definite matrices have no map from unconstrained space."""
    return not prior.support.is_discrete and prior.support is not constraints.positive_definite


@pytest.mark.parametrize("make", [case for case in CASES if can_be_a_prior(case.values[0](HALF))])
def test_as_a_prior(make):
    """One observation of the last entry, which tames heavy tails. The answer is by weighing the prior's draws."""
    prior = make(HALF)
    if not isinstance(prior, p.Distribution):
        prior.__class__ = type(
            type(prior).__name__, (type(prior), p.torch_distribution.TorchDistributionMixin), {}
        )
    entry = -2 if len(prior.event_shape) == 2 else -1

    def program():
        pyro.sample("y", p.Normal(pyro.sample("z", prior).flatten()[entry], 1.0), obs=HALF)

    row = ivi.fit(ivi.from_pyro(program), **QUICK).summary().iloc[entry]
    with seeded("prior"):
        values = prior.sample((40_000,)).reshape(40_000, -1)[:, entry].double()
    assert_moments(values, (-0.5 * (values - 0.5) ** 2).softmax(0), row["mean"], row["sd"])


def test_a_distribution_that_cannot_be_batched_is_named():
    def log_density(z):
        return d.Wishart(3 + z["a"].exp(), EYE).log_prob(4 * EYE) - z["a"] ** 2

    with pytest.warns(ivi.InclusiveVIWarning, match=r"slow loop. In Wishart at line \d+ of .*test_stock"):
        settle_batching(Target(LogDensity(log_density, {"a": ivi.Latent()}), Schema()), Rows())
