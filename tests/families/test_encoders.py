"""One contract for every encoder, and each with every objective."""

import itertools
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributions import Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.families import (
    BernoulliEncoder,
    CategoricalEncoder,
    FlowEncoder,
    GaussianEncoder,
    StructuredEncoder,
)
from inclusive_vi.kernels import CIS, ParallelIMH
from inclusive_vi.objectives import DAIS, MSC
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

X = Noise("x").normal((64, 2))


class Summed(ivi.Model):
    """Each column of x is the sum of all latent entries, with noise."""

    observed = "x"

    def __init__(self, centre=0.0, spread=1.0, **latents):
        super().__init__()
        self.centre, self.spread = centre, spread
        self.declared = {name: ivi.Latent(*given, per_row=True) for name, given in latents.items()}

    def latents(self, schema):
        return self.declared

    def entries(self, z):
        return torch.cat(
            [(value.reshape(len(value), -1) - self.centre) / self.spread for value in z.values()], 1
        )

    def log_row_prior(self, z, data):
        return -0.5 * self.entries(z).square().sum(1)

    def predictive(self, z, data):
        return Normal(self.entries(z).sum(1, keepdim=True).expand(-1, 2), 1.0)


def engine_for(model, family, objective="MSC", data=X, **options):
    dataset, options = as_dataset(data), FitOptions(dtype="float64", compile=False, **options)
    engine = Engine(assemble(model, dataset, family, objective, options), dataset, options)
    engine.start()
    return engine


def disturbed(model, family):
    encoder = engine_for(model, family).approximation.family
    with seeded("disturbed"), torch.no_grad():
        for parameter in encoder.parameters():
            parameter += 0.15 * torch.randn_like(parameter) / (1 + 2 * isinstance(encoder, StructuredEncoder))
    return encoder


def of_the_docs():
    """The example in the guide to extending the package, without its fit."""
    page, names = (Path(__file__).parents[2] / "docs/extending.md").read_text(), {"ivi": ivi, "torch": torch}
    exec(re.search(r"class RowLogistic.*?(?=\nrows = )", page, re.DOTALL)[0], names)
    return names["LogisticEncoder"](hidden=[4])


def grid(*axes):
    return torch.tensor([sum(point, ()) for point in itertools.product(*axes)], dtype=torch.float64)


BIT, THREE, ONE_HOT = [(0,), (1,)], [(2,), (3,), (4,)], [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
LINE = torch.linspace(-12, 12, 201, dtype=torch.float64)
PLANE = ({"z": ((2,),)}, torch.cartesian_prod(LINE, LINE), 0.12**2)
CONTRACT = {
    "diagonal": (GaussianEncoder(hidden=[4], covariance="diagonal"), *PLANE),
    "full": (GaussianEncoder(hidden=[4]), *PLANE),
    "low rank": (GaussianEncoder(hidden=[4], covariance="low_rank", rank=1), *PLANE),
    "ladder": (StructuredEncoder(hidden=[4]), {"a": (), "b": ()}, *PLANE[1:]),
    "mixed": (
        StructuredEncoder(hidden=[4]),
        {"a": ((), constraints.boolean), "z": (), "b": ((3,), constraints.one_hot)},
        grid(BIT, [(value,) for value in LINE.tolist()], ONE_HOT),
        0.12,
    ),
    "a user's": (of_the_docs(), {"z": ()}, 3 * LINE[:, None], 0.36),
    "flow": (FlowEncoder(hidden=[4], layers=1, bins=4), *PLANE),
    "bits": (BernoulliEncoder(), {"z": ((2,), constraints.boolean)}, grid(BIT, BIT), 1),
    "layers": (
        BernoulliEncoder(),
        {"a": ((2,), constraints.boolean), "b": ((), constraints.boolean)},
        grid(BIT, BIT, BIT),
        1,
    ),
    "integers": (
        CategoricalEncoder(),
        {"z": ((2,), constraints.integer_interval(2, 4))},
        grid(THREE, THREE),
        1,
    ),
    "one-hot": (CategoricalEncoder(), {"z": ((2, 3), constraints.one_hot)}, grid(ONE_HOT, ONE_HOT), 1),
    "all kinds": (
        CategoricalEncoder(),
        {
            "a": ((), constraints.integer_interval(2, 4)),
            "b": ((3,), constraints.one_hot),
            "c": ((), constraints.boolean),
        },
        grid(THREE, ONE_HOT, BIT),
        1,
    ),
}


@pytest.mark.parametrize("name", CONTRACT)
def test_an_encoder_is_normalised_and_draws_from_its_own_density(name):
    family, latents, points, cell = CONTRACT[name]
    encoder, batch, draws = disturbed(Summed(**latents), family), {"x": X[:2]}, 10_000
    with torch.no_grad():
        q = encoder(batch)
        chances = cell * q.log_prob(points[:, None].expand(-1, 2, -1)).exp()
        drawn, log_q = q.draw(Noise(name).normal((draws, 2, encoder.noise_size)))
        torch.testing.assert_close(log_q, q.log_prob(drawn))
        torch.testing.assert_close(encoder({"x": X[1:2]}).log_prob(drawn[:5, 1:]), log_q[:5, 1:])
        known = encoder.moments(batch)
    assert (chances.sum(0) - 1).abs().max() < 0.005
    assert (chances[:, 0] - chances[:, 1]).abs().sum() > 0.02, "it must read the row"
    for function in (lambda z: z, lambda z: z * z.roll(1, -1), torch.square):
        values = function(drawn)
        assert (
            (values.mean(0) - chances.T @ function(points)).abs() <= 4.5 * values.std(0) / draws**0.5 + 1e-9
        ).all()
    if known is not None:
        mean = chances.T @ points
        torch.testing.assert_close(known, (mean, (chances.T @ points**2 - mean**2).sqrt()), atol=1e-3, rtol=0)


OBJECTIVES = {
    "CIS": MSC(CIS(proposals=7)),
    "IMH": MSC(ParallelIMH(chains=8)),
    "DAIS": DAIS(steps=2, draws=2),
    **{name: name for name in ("RWS", "CHIVI", "ELBO", "IWAE")},
}


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("family", [GaussianEncoder(hidden=[]), FlowEncoder(hidden=[], layers=1, bins=2)])
def test_every_objective_finds_a_conjugate_posterior(family, objective):
    """z | x is N(sum(x) / 3, 1 / 3)."""
    engine = engine_for(Summed(z=()), family, OBJECTIVES[objective], learning_rate=0.03, patience=30)
    engine.advance(90)
    found = engine.snapshot().predict(X, proposals=600)
    error = torch.tensor(found["z_mean"].values) - X.sum(1) / 3
    assert engine.record.skipped == 0
    assert error.square().mean().sqrt() < 0.1  # the prior's is 0.47
    assert abs(found["z_sd"].mean() * 3**0.5 - 1) < 0.1


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("support", [constraints.boolean, constraints.integer_interval(0, 2)])
def test_discrete_latents_are_learned_or_refused_with_the_reason(support, objective):
    model = Summed(z=((), support))
    if objective in ("ELBO", "IWAE", "DAIS"):
        with pytest.raises(ivi.InclusiveVIError, match=r"discrete latents.*Use MSC or RWS"):
            engine_for(model, None, OBJECTIVES[objective])
        return
    family = (BernoulliEncoder if support is constraints.boolean else CategoricalEncoder)(hidden=[])
    engine = engine_for(model, family, OBJECTIVES[objective], learning_rate=0.1, patience=30)
    engine.advance(120)
    values = torch.arange(2.0 if support is constraints.boolean else 3.0, dtype=torch.float64)
    exact = (X.sum(1, keepdim=True) * values - 1.5 * values**2).softmax(1) @ values
    assert (torch.tensor(engine.snapshot().predict(X)["z_mean"].values) - exact).abs().mean() < 0.04


def test_hmc_moves_many_latents_under_an_encoder_that_is_no_map_of_noise():
    """The sum of the 9 entries is N(9 sum(x) / 19, 9 / 19)."""
    engine = engine_for(Summed(z=((9,),)), of_the_docs())
    engine.advance(50)
    white = (engine.state["position"][0].sum(1) - 9 * X.sum(1) / 19) / (9 / 19) ** 0.5
    assert "step_size" in engine.state and abs(white.mean()) < 0.5 and 0.65 < white.std() < 1.35


def test_an_encoder_starts_at_a_prior_in_other_units():
    encoder = engine_for(
        Summed(centre=5000.0, spread=40.0, z=((2,),)), "GaussianEncoder"
    ).approximation.family
    mean, sd = encoder.moments({"x": X})
    assert (mean - 5000).abs().max() < 15
    assert (sd / 40 - 1).abs().max() < 0.3


def test_any_module_serves_as_the_network_and_sees_the_rows_in_their_own_shape():
    images = (Noise("images").normal((32, 1, 5, 4)) > 0).double()
    network = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Tanh())
    with pytest.warns(ivi.InclusiveVIWarning, match="keeps BatchNorm2d in evaluation mode"):
        engine = engine_for(
            ivi.models.SigmoidBeliefNetwork(layers=[2]), BernoulliEncoder(network=network), data={"x": images}
        )
    engine.advance(5)
    posterior = engine.snapshot()
    assert not torch.equal(posterior.fitted.approximation.family.network[0].weight.float(), network[0].weight)
    assert posterior.predict({"x": images})["z[0]_mean"].std() > 0
    assert [picture.values.shape for picture in posterior.pictures()] == [(16, 5, 4)] * 3


@pytest.mark.parametrize(
    ("family", "latents", "message"),
    [
        (GaussianEncoder(), {"z": ((), constraints.boolean)}, "Use BernoulliEncoder"),
        (BernoulliEncoder(), {"z": ()}, "'z' is continuous. Use GaussianEncoder"),
        (
            CategoricalEncoder(),
            {"a": ((), constraints.boolean), "b": ()},
            "'b' is continuous.*StructuredEncoder",
        ),
        (BernoulliEncoder(), {"z": ((), constraints.integer_interval(0, 3))}, "Use CategoricalEncoder"),
        (CategoricalEncoder(), {"z": ((), constraints.nonnegative_integer)}, "Give it bounds"),
        (GaussianEncoder(covariance="full"), {"z": ((200,),)}, "limited to 128"),
        (GaussianEncoder(inputs=["X"]), {"z": ()}, "Did you mean 'x'"),
        (GaussianEncoder(network=nn.Linear(3, 4)), {"z": ()}, r"must take a tensor of shape \(rows, 2\)"),
        ("FullRankGaussian", {"z": ()}, "Use an encoder"),
    ],
)
def test_what_cannot_work_is_refused(family, latents, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        ivi.fit(Summed(**latents), X, family=family)
