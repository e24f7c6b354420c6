import pytest
import torch
from torch.distributions import Bernoulli, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi import families, models
from tests.training.cases import data

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")


class Chance(ivi.Model):
    """A bounded latent, and an encoder that reads two tensors."""

    def latents(self, schema):
        return {"p": ivi.Latent((2,), constraints.interval(torch.tensor([0.0, 0.2]), 1.0), per_row=True)}

    def log_row_prior(self, z, data):
        return Normal(data["x"][:, :2].sigmoid(), 0.2).log_prob(z["p"]).sum(-1)

    def predictive(self, z, data):
        return Bernoulli(z["p"].mean(-1))


FITS = {
    "closed form": lambda: (models.ProbabilisticPCA(size=2), {"x": data()["x"]}, None),
    "flow": lambda: (models.ProbabilisticPCA(size=2), {"x": data()["x"]}, families.FlowEncoder(layers=1)),
    "layered bits": lambda: (
        models.SigmoidBeliefNetwork(layers=[2, 2]),
        {"x": (data()["x"] > 0).double()},
        None,
    ),
    "bounded": lambda: (Chance(), data(), None),
}


@pytest.mark.parametrize("name", FITS)
def test_the_exported_encoder_gives_the_moments_of_q_for_any_number_of_rows(name):
    model, rows, family = FITS[name]()
    posterior = ivi.fit(model, rows, family=family, max_steps=10, learning_rate=0.02, correction="none")
    encoder = posterior.encoder()

    def given(count):
        tensors = {key: rows[key][:count].float() for key in encoder.inputs}
        return tensors if len(tensors) > 1 else tensors["x"]

    free = {0: torch.export.Dim("rows")}
    shapes = dict.fromkeys(encoder.inputs, free) if len(encoder.inputs) > 1 else free
    mean, sd = torch.export.export(encoder, (given(4),), dynamic_shapes=(shapes,)).module()(given(7))
    draws = posterior.sample_rows({key: value[:7] for key, value in rows.items()}, 4000, seed=0)
    draws = torch.cat([value.flatten(2) for value in draws.values()], -1)
    spread = draws.std(0).clamp_min(0.5 if name == "layered bits" else 0)  # a rare bit's sd is poorly known
    assert ((mean - draws.mean(0)).abs() < 0.08 * spread).all()  # five standard errors
    assert ((sd - draws.std(0)).abs() < 0.1 * spread).all()
    assert (mean.std(0) > 0.08 * spread.mean(0)).any()  # so the rows cannot be mistaken for one another
    assert encoder.names == list(posterior.summary().index)
    assert not {*map(id, encoder.parameters())} & {*map(id, posterior.fitted.approximation.parameters())}


def test_shared_latents_have_no_encoder():
    posterior = ivi.fit("LogisticRegression", data(), max_steps=1, warm_start=False, correction="none")
    with pytest.raises(ivi.InclusiveVIError, match="all per-row"):
        posterior.encoder()
