"""The ready-made models with per-row latents, against enumeration, torch.distributions and plain algebra."""

import itertools

import pandas as pd
import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.modelling.networks import column_moments
from inclusive_vi.models import DeepLatentGaussian, ProbabilisticPCA, SigmoidBeliefNetwork
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

REALS = Noise("reals").normal((40, 3)) * torch.tensor([1.0, 5.0, 0.2]) + 2
BITS = (REALS > 2).double()
MODELS = {
    "pca": (lambda: ProbabilisticPCA(size=2), REALS),
    "gaussian": (lambda: DeepLatentGaussian(size=2, hidden=[5]), REALS),
    "known noise": (lambda: DeepLatentGaussian(size=2, decoder=nn.Linear(2, 3), noise_sd=0.5), REALS),
    "bernoulli": (lambda: DeepLatentGaussian(size=2, outputs="bernoulli"), BITS),
    "belief": (lambda: SigmoidBeliefNetwork(layers=[2, 2]), BITS),
}


def built(name, objective=None):
    build, x = MODELS[name]
    with seeded(name), torch.no_grad():
        model = build()
    parts = assemble(model, as_dataset(x), None, objective, FitOptions(dtype="float64"))
    with seeded(name), torch.no_grad():
        for parameter in parts.target.parameters():
            parameter += 0.5 * torch.randn_like(parameter)
    return parts


def all_bits(size):
    return torch.tensor(list(itertools.product([0.0, 1.0], repeat=size)), dtype=torch.float64)


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_the_likelihood_and_the_simulator_both_follow_the_predictive(name):
    model, rows = built(name).target.model, 20_000
    z, data = model.simulate(Noise(name).normal(model.simulation_noise_shape(rows)), {})
    predictive = model.predictive(z, data)
    torch.testing.assert_close(model.log_likelihood(z, data), predictive.log_prob(data["x"]).sum(1))
    residual = data["x"] - predictive.mean
    for term in (residual, residual * predictive.mean, residual.square() - predictive.variance):
        assert (term.mean(0).abs() < 4.5 * term.std(0) / rows**0.5).all()


@torch.no_grad()
def test_a_belief_network_sums_to_one_and_simulates_its_own_joint():
    target, draws = built("belief").target, 100_000
    states = all_bits(7)
    chances = target.log_density(states[None, :, :4], {"x": states[:, 4:]})[0].exp()
    assert float(chances.sum()) == pytest.approx(1.0)
    z, data = target.model.simulate(Noise("joint").normal((draws, 7)), {})
    codes = torch.cat([z["z1"], z["z2"], data["x"]], 1).long() @ 2 ** torch.arange(6, -1, -1)
    excess = codes.bincount(minlength=128) - draws * chances
    assert (excess.abs() < 4.5 * (draws * chances).sqrt() + 2).all()


@torch.no_grad()
def test_exact_pca_is_the_conditional_of_the_joint_normal():
    target = built("pca").target
    model = target.model
    covariance = model.loadings @ model.loadings.T + model.noise_sd**2 * torch.eye(3)
    gain = model.loadings.T @ covariance.inverse()
    posterior, evidence = model.exact(REALS.numpy())
    torch.testing.assert_close(posterior.mean, (REALS - REALS.mean(0)) @ gain.T)
    torch.testing.assert_close(posterior.covariance_matrix[0], torch.eye(2) - gain @ model.loadings)
    torch.testing.assert_close(evidence, MultivariateNormal(REALS.mean(0), covariance).log_prob(REALS))
    points = Noise("points").normal((1, 40, 2))
    torch.testing.assert_close(
        target.log_density(points, {"x": REALS}), evidence + posterior.log_prob(points)
    )


@pytest.mark.parametrize("name", ["belief", "gaussian"])
def test_the_promise_of_a_finite_density_leaves_the_gradient_as_it_is(name):
    moments = []
    for promised in (True, False):
        parts, dataset = built(name, "RWS"), as_dataset(MODELS[name][1])
        parts.target.model.always_finite = promised
        engine = Engine(parts, dataset, FitOptions())
        engine.start()
        engine.advance(1)
        moments.append(engine.carry["first"])
    assert moments[0].abs().max() > 0
    torch.testing.assert_close(*moments)


def test_column_moments_add_up_over_chunks():
    mean, sd = column_moments((REALS + 1e6).split(7))
    torch.testing.assert_close(mean, REALS.mean(0) + 1e6)
    torch.testing.assert_close(sd, REALS.std(0, correction=0))


def test_a_value_outside_the_support_is_named_with_its_column():
    frame = pd.DataFrame(BITS.numpy(), columns=["a", "b", "c"])
    frame.loc[5, "b"] = 2.5
    with pytest.raises(ivi.InclusiveVIError, match=r"only 0 and 1, but column 'b' holds 2\.5\. .*binarise"):
        ivi.fit(SigmoidBeliefNetwork(), ivi.Table(frame, standardise=False))
    holed = REALS.clone()
    holed[3, 2] = torch.nan
    with pytest.raises(ivi.InclusiveVIError, match="column 2 of 'x' holds nan"):
        ivi.fit(DeepLatentGaussian(), holed)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DeepLatentGaussian(size=0), "size must be"),
        (lambda: DeepLatentGaussian(outputs="binary"), "Unknown outputs"),
        (lambda: DeepLatentGaussian(hidden=64), "list of layer widths"),
        (lambda: DeepLatentGaussian(decoder=nn.Linear(8, 4)), r"shape \(4,\), but a row of the data has 3"),
        (lambda: DeepLatentGaussian(decoder=nn.Linear(5, 3)), r"must take a tensor of shape \(rows, 8\)"),
        (lambda: DeepLatentGaussian(decoder=nn.Linear(8, 3), hidden=[4]), "not both"),
        (lambda: DeepLatentGaussian(decoder=torch.sin), "torch.nn.Module"),
        (lambda: DeepLatentGaussian(outputs="bernoulli", noise_sd=1.0), "no noise_sd"),
        (lambda: SigmoidBeliefNetwork(layers=[]), "one layer or more"),
        (lambda: ProbabilisticPCA(size=3), "more columns than its size"),
    ],
)
def test_bad_options_are_refused(build, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        ivi.fit(build(), REALS)
