import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.kernels import CIS, ParallelIMH
from inclusive_vi.models import Gaussian, SkewNormal
from inclusive_vi.objectives import ELBO, MSC
from inclusive_vi.randomness import Noise


def own_moments(posterior):
    q = posterior.fitted.approximation.family()
    return q.mean.detach(), q.variance.sqrt().detach()


@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
@pytest.mark.parametrize(
    ("objective", "updates", "mean", "sd"),
    [
        # Each chain weighs two draws, the retained one and a fresh one. Over the 200,000 moves, the sd's
        # Monte Carlo error is about 0.6%.
        (MSC(CIS(proposals=1, chains=134), control_variate=False), 1500, 2.0648, 1.2456),
        (ELBO(draws=96), 500, 2.060, 1.025),
    ],
    ids=["msc", "elbo"],
)
def test_skew_normal(objective, updates, mean, sd):
    options = {"max_steps": updates, "stop": False, "learning_rate": 0.01, "correction": "none"}
    found = own_moments(ivi.fit(SkewNormal(), objective=objective, family="MeanFieldGaussian", **options))
    assert [float(value) for value in found] == pytest.approx([mean, sd], rel=0.02)


@pytest.mark.parametrize(
    ("objective", "sd"),
    [
        (MSC(), 1.0),
        (MSC(CIS(chains=8, proposals=15)), 1.0),
        (MSC(ParallelIMH(acceptance="barker")), 1.0),
        (ELBO(), 0.8),
    ],
    ids=["imh", "cis", "barker", "elbo"],
)
def test_mean_field_on_a_correlated_gaussian(objective, sd):
    model = Gaussian([3.0, -2.0], [[1.0, 0.6], [0.6, 1.0]])
    posterior = ivi.fit(
        model, objective=objective, family="MeanFieldGaussian", warm_start=False, tolerance=0.01
    )
    mean, found = own_moments(posterior)
    assert mean.tolist() == pytest.approx([3, -2], abs=0.05) and found.tolist() == pytest.approx(
        [sd, sd], rel=0.05
    )


class RandomEffects(ivi.Model):
    """y_i ~ N(z_i, 1), z_i ~ N(centre, spread^2): the likelihood peaks at the mean and variance - 1 of y."""

    def __init__(self):
        super().__init__()
        self.centre, self.log_spread = (
            torch.nn.Parameter(torch.zeros(())),
            torch.nn.Parameter(torch.zeros(())),
        )

    def latents(self, schema):
        return {"z": ivi.Latent(schema.rows)}

    def log_prior(self, z):
        return Normal(self.centre, self.log_spread.exp()).log_prob(z["z"]).sum()

    def predictive(self, z, data):
        return Normal(z["z"], 1.0)


@pytest.mark.parametrize("objective", ["MSC", "ELBO"])
def test_model_parameters_reach_maximum_likelihood(objective):
    y, model = 2 + 3 * Noise(0).normal((8,)), RandomEffects()
    ivi.fit(model, {"y": y}, objective=objective, tolerance=0.005)
    assert model.centre.item() == pytest.approx(float(y.mean()), abs=0.03)
    assert model.log_spread.exp().item() == pytest.approx(float(y.var(correction=0) - 1) ** 0.5, rel=0.02)


def test_minibatches_of_shared_latents_need_the_option():
    data = {"x": Noise(0).normal((50, 2)), "y": Noise(1).normal((50,))}
    with pytest.raises(ivi.InclusiveVIError, match="SLDAIS"):
        ivi.fit("LinearRegression", data, objective=MSC(batch_size=10))
    with pytest.warns(ivi.InclusiveVIWarning, match="perturbed"):
        ivi.fit("LinearRegression", data, objective=MSC(batch_size=10, subset_average=True), max_steps=5)


def test_default_fit_moves_to_hmc_and_says_so():
    covariance = 0.9 * torch.ones(20, 20) + 0.1 * torch.eye(20)
    posterior = ivi.fit(Gaussian([0.0] * 20, covariance), family="MeanFieldGaussian")
    assert any("training moved to HMC" in message for message in posterior.diagnostics().messages)
    assert own_moments(posterior)[1].tolist() == pytest.approx([1.0] * 20, rel=0.1)
    assert posterior.diagnostics().trusted and posterior.diagnostics().correction == "hmc"
    evidence = posterior.evidence()  # q is useless for it
    assert evidence.reliable and abs(evidence.estimate) < 4 * evidence.standard_error
