"""Models as users write them, mistakes included."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import (
    AffineTransform,
    Distribution,
    MultivariateNormal,
    Normal,
    Poisson,
    TransformedDistribution,
    constraints,
)

import inclusive_vi as ivi
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.modelling.target import Target
from inclusive_vi.models import Schema

SCALAR = {"x": ivi.Latent()}
BRIEFLY = {"max_steps": 30, "stop": False}


class Mean(ivi.Model):
    def latents(self, schema):
        return {"mu": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, 10.0).log_prob(z["mu"])

    def predictive(self, z, data):
        return Normal(z["mu"], 1.0)


def assert_normal(posterior, name, mean, sd):
    row = posterior.summary().loc[name]
    assert row["mean"] == pytest.approx(mean, abs=0.1 * sd) and row["sd"] == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda z: z["x"] * torch.ones(3), r"a scalar, but returned shape \(3,\)"),
        (lambda z: None, "must return a tensor"),
        (lambda z: z["x"] * math.nan, "NaN or infinite at every point"),
        (lambda z: z["x"] - math.inf, "NaN or infinite at every point"),
        (lambda z: z["xx"], "Did you mean 'x'"),
    ],
)
@pytest.mark.parametrize("warm_start", [True, False])
def test_unusable_log_density(log_density, message, warm_start):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        ivi.fit(log_density, latents=SCALAR, warm_start=warm_start)


def test_likelihood_of_the_wrong_shape():
    class Summed(Mean):
        def log_likelihood(self, z, data):
            return super().log_likelihood(z, data).sum()

    with pytest.raises(ivi.InclusiveVIError, match=r"one value for each row, shape \(4,\)"):
        ivi.fit(Summed(), {"y": np.zeros(4)})


def test_data_that_nothing_would_read_is_refused():
    with pytest.raises(ivi.InclusiveVIError, match="no likelihood"):
        ivi.fit(lambda z: -(z["x"] ** 2), {"y": np.zeros(4)}, latents=SCALAR)
    with pytest.raises(ivi.InclusiveVIError, match="given no data"):
        ivi.fit(Mean())


@pytest.mark.parametrize(
    "log_density",
    [
        lambda z: -50 * (z["x"] - 3) ** 2 if z["x"] > -100 else z["x"] * 1e6,
        lambda z: -50 * (z["x"].item() - 3) ** 2,
        lambda z: float(-50 * (z["x"].numpy() - 3) ** 2),
    ],
    ids=["branch", "item", "numpy"],
)
def test_a_model_that_vmap_cannot_batch_runs_with_one_warning(log_density):
    with pytest.warns(ivi.InclusiveVIWarning) as caught:
        posterior = ivi.fit(log_density, latents=SCALAR, **BRIEFLY)
    assert ["cannot be batched" in str(warning.message) for warning in caught] == [True]
    assert_normal(posterior, "x", 3, 0.1)


def test_single_precision_constants():
    matrix = torch.tensor([[2.0, 0.0], [0.0, 4.0]])
    posterior = ivi.fit(lambda z: -0.5 * (matrix @ z["x"] - 1).square().sum(), latents={"x": ivi.Latent(2)})
    assert not posterior.fitted.target.batcher.looped
    assert_normal(posterior, "x[1]", 0.25, 0.25)


def test_one_singular_matrix_loses_only_its_own_draw():
    def log_density(z):
        return MultivariateNormal(torch.zeros(2).double(), z["x"] * torch.eye(2)).log_prob(torch.zeros(2))

    found = Target(LogDensity(log_density, SCALAR), Schema()).log_density(
        torch.tensor([[1.0], [-1.0]]).double(), {}
    )
    assert found[0] == pytest.approx(-math.log(2 * math.pi)) and found[1].isnan()


def test_undeclared_support_is_rejected_and_counted():
    posterior = ivi.fit(lambda z: -0.5 * z["x"] ** 2 + 0 * z["x"].sqrt(), latents=SCALAR, correction="imh")
    assert (posterior.sample(2000)["x"] >= 0).all()
    assert_normal(posterior, "x", (2 / math.pi) ** 0.5, (1 - 2 / math.pi) ** 0.5)
    assert any("were rejected" in message for message in posterior.diagnostics().messages)


def test_data_outside_the_likelihoods_support_is_reported():
    def log_density(z):
        return Poisson(z["rate"]).log_prob(torch.tensor([2.5, 30.0])).sum()

    with pytest.warns(ivi.InclusiveVIWarning, match="support"):
        ivi.fit(log_density, latents={"rate": ivi.Latent(support=constraints.positive)}, **BRIEFLY)


def test_torch_is_left_as_it_was():
    state = torch.get_rng_state()
    ivi.fit(Mean(), {"y": [1.0, 2.0]}, family="LowRankGaussian", **BRIEFLY).predict({"y": [0.0]})
    assert torch.equal(state, torch.get_rng_state())
    assert Distribution._validate_args and torch.get_default_dtype() == torch.float32


def test_a_model_that_raises_out_of_range_still_fits():
    with pytest.warns(ivi.InclusiveVIWarning, match="cannot be batched"):
        posterior = ivi.fit(lambda z: 50 * math.log(1 - z["x"].item() ** 2), latents=SCALAR, **BRIEFLY)
    assert_normal(posterior, "x", 0, 103**-0.5)


class Shifted(Mean):
    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.zeros(()))

    def log_prior(self, z):
        return Normal(self.shift, 10.0).log_prob(z["mu"])


def test_parameters_that_stopped_short_are_not_trusted():
    with pytest.warns(ivi.InclusiveVIWarning, match="parameters had not settled"):
        assert not ivi.fit(Shifted(), {"y": [500.0]}, max_steps=200, stop=False).diagnostics().trusted


def test_a_parameter_behind_a_cached_distribution_is_refused():
    class Cached(Shifted):
        def __init__(self):
            super().__init__()
            self.prior = Normal(self.shift, 10.0)

        def log_prior(self, z):
            return self.prior.log_prob(z["mu"])

    with pytest.raises(ivi.InclusiveVIError, match="'shift' is used through"):
        ivi.fit(Cached(), {"y": [1.0]})


def test_a_likelihood_that_looks_back_is_never_split():
    class Walk(Mean):
        def log_likelihood(self, z, data):
            return Normal(z["mu"], 1.0).log_prob(data["y"].diff(prepend=data["y"].new_zeros(1)))

    data = {"y": np.full(9000, 3.0).cumsum()}  # a second chunk would begin with a step of 24,579
    assert_normal(ivi.fit(Walk(), data, max_steps=0, stop=False), "mu", 3, 9000**-0.5)
    with pytest.raises(ivi.InclusiveVIError, match="depends on the other rows"):
        ivi.fit(Walk(), data, objective="SLDAIS")


def test_integer_features():
    class Slope(Mean):
        def predictive(self, z, data):
            return Normal(data["x"] @ z["mu"][None], 1.0)

    posterior = ivi.fit(Slope(), {"x": np.array([[3], [4]]), "y": [6.0, 8.0]}, **BRIEFLY)
    assert_normal(posterior, "mu", 2, 0.2)
    assert posterior.predict({"x": np.array([[10]])})["mean"][0] == pytest.approx(20, abs=0.2)


@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        (lambda mu: torch.distributions.StudentT(10.0, mu, 1.0), 1.25),
        (lambda mu: TransformedDistribution(Normal(0 * mu, 1.0), [AffineTransform(mu, 2.0)]), 4.0),
    ],
    ids=["unbatchable moments", "no moments"],
)
def test_predict_with_awkward_distributions(noise, variance):
    class Awkward(Mean):
        def predictive(self, z, data):
            return noise(z["mu"])

    posterior = ivi.fit(Awkward(), {"y": np.linspace(4, 6, 20)}, **BRIEFLY)
    predicted, sd = posterior.predict({"y": [0.0]}).iloc[0], posterior.summary().loc["mu", "sd"]
    assert predicted["mean"] == pytest.approx(5, abs=0.2)
    assert predicted["sd"] == pytest.approx((variance + sd**2) ** 0.5, rel=0.07)
