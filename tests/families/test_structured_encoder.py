"""A class beside a continuous latent in each row, which has a closed form, and a class that some rows observe."""

import math

import pandas as pd
import pytest
import torch
from scipy.stats import chisquare, kstest
from torch.distributions import Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.kernels.within_gibbs import WithinGibbs
from inclusive_vi.randomness import Noise, seeded
from tests.families.test_encoders import engine_for

CENTRES = torch.tensor([-2.0, 0.0, 2.0])


class Mixture(ivi.Model):
    """x ~ N(z, I), where each entry of z has sd 1 about its class's centre over the root of their number."""

    observed = "x"

    def __init__(self, size=1, label=None):
        super().__init__()
        self.size, self.label, self.centres = size, label, CENTRES.double() / size**0.5

    def latents(self, schema):
        kind = ivi.Latent((), constraints.integer_interval(0, 2), per_row=True, observed=self.label)
        return {"kind": kind, "z": ivi.Latent((self.size,), per_row=True)}

    def log_row_prior(self, z, data):
        return Normal(self.centres[z["kind"].long(), None], 1.0).log_prob(z["z"]).sum(1) - math.log(3)

    def predictive(self, z, data):
        return Normal(z["z"], 1.0)

    def chances(self, x):
        return Normal(self.centres[:, None], 2**0.5).log_prob(x[:, None]).sum(-1).softmax(1)

    def draw(self, count):
        kind = torch.randint(3, (count,))
        z = self.centres[kind, None] + torch.randn(count, self.size)
        return {"kind": kind, "z": z}, {"x": z + torch.randn_like(z)}


def drawn(model, count):
    with seeded("rows"):
        return model.draw(count)


def test_the_default_fit_finds_the_closed_form():
    model, x = Mixture(), torch.linspace(-3, 3, 7).double()[:, None]
    engine = engine_for(model, None, data=drawn(model, 512)[1], patience=25)
    engine.advance(200)
    family = engine.snapshot().fitted.approximation.family
    kind, z = family({"x": x}).sample(Noise(0).normal((4000, 7, 2))).unbind(-1)
    assert isinstance(family, ivi.families.StructuredEncoder)
    assert ((kind[..., None] == torch.arange(3)).double().mean(0) - model.chances(x)).abs().max() < 0.07
    white = (z - (x.T + model.centres[kind.long()]) / 2) * 2**0.5
    assert white.mean(0).abs().max() < 0.12 and (white.std(0) - 1).abs().max() < 0.1


def test_with_many_coordinates_exact_draws_stay_exact_under_a_poor_encoder():
    model, count = Mixture(size=9), 1500
    latents, rows = drawn(model, count)
    parts = engine_for(model, None, data={"x": rows["x"][:8]}).approximation
    with seeded("poor"), torch.no_grad():
        for parameter in parts.family.parameters():
            parameter += 0.04 * torch.randn_like(parameter)
        q, kernel, noise = parts.family(rows), parts.objective.kernel, Noise(1)
        first = parts.target.space.unconstrain(latents)[None]
        state = kernel.init(first, parts.target.log_density(first, rows))
        for _ in range(4):
            given = {
                name: noise.normal(shape) for name, shape in kernel.noise_shapes((count,), 10, 10).items()
            }
            state, _ = kernel.step(state, lambda points: parts.target.log_density(points, rows), q, given)
    kind, z = state["position"][0, :, 0].long(), state["position"][0, :, 1:]
    assert isinstance(kernel, WithinGibbs) and (kind != latents["kind"]).double().mean() > 0.25
    torch.testing.assert_close(state["log_density"], parts.target.log_density(state["position"], rows))
    assert chisquare(kind.bincount()).pvalue > 1e-4
    for white in (z - model.centres[kind, None], rows["x"] - z):
        assert kstest(white.flatten(), "norm").pvalue > 1e-4 < kstest(white.sum(1) / 3, "norm").pvalue


def test_an_observed_class_is_certain_and_teaches_the_classifier():
    model = Mixture(label="label")
    x = torch.linspace(-3, 3, 90).double()[:, None]
    # Labels that the model would not have guessed, so that only they can have taught it.
    label = torch.where(torch.arange(90) % 9 > 0, torch.where(x[:, 0] < 0, 2.0, 0.0), math.nan)
    engine = engine_for(model, None, data={"x": x, "label": label}, patience=20)
    engine.advance(60)
    known, parts = ~label.isnan(), engine.snapshot().fitted.approximation
    assert torch.equal(engine.state["position"][0, known, 0], label[known].double())
    wrong = torch.tensor([1.0, 0.0]).double().expand(1, 90, 2)
    assert torch.equal(parts.target.log_density(wrong, {"x": x, "label": label})[0].isinf(), known)
    guesses = parts.family({"x": x[[5, -5]]}).sample(Noise(0).normal((200, 2, 2)))[..., 0]
    assert (guesses == torch.tensor([2, 0])).double().mean() > 0.35  # the model's own posterior gives 0.01


def test_a_learned_model_starts_from_its_labelled_rows():
    """The unlabelled rows would as soon have the classes the other way round, where the parameters begin."""
    model, x = Mixture(label="label"), torch.linspace(-3, 3, 60).double()[:, None]
    model.centres = torch.nn.Parameter(0.1 * CENTRES)
    label = torch.where(torch.arange(60) % 5 > 0, math.nan, torch.where(x[:, 0] < 0, 2.0, 0.0))
    engine_for(model, ivi.families.StructuredEncoder(hidden=[]), data={"x": x, "label": label})
    assert model.centres[0] > 0.4 and model.centres[2] < -0.4


def test_a_table_keeps_its_unlabelled_rows():
    frame = pd.DataFrame({"size": [1.0, 2.0, 4.0, 3.0], "kind": ["a", None, "c", "b"]})
    labels = ivi.Table(frame, target="kind", missing="unlabelled").load().train.take()["y"]
    assert labels.nan_to_num(-1).tolist() == [0, -1, 2, 1]


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ({"label": torch.tensor([0, -1, 3])}, "holds 3, but 'kind' takes .* 0 to 2"),
        ({"labels": torch.zeros(3)}, "'labels'"),
    ],
)
def test_bad_labels_are_refused(label, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        ivi.fit(Mixture(label="label"), {"x": torch.zeros(3, 1)} | label)
