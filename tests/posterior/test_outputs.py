"""Named functions of the latents, against the lognormal moments of a conjugate posterior."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.posterior.outputs import output_columns

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")

Y = torch.linspace(-0.5, 1, 9, dtype=torch.float64)  # near enough to the prior for its draws to be weighed
QUICK = {"compile": False, "max_steps": 10}


class Rate(ivi.Model):
    def latents(self, schema):
        return {"log_rate": ivi.Latent(per_row=True)}

    def log_row_prior(self, z, data):
        return Normal(0.0, 0.5).log_prob(z["log_rate"])

    def predictive(self, z, data):
        return Normal(z["log_rate"], 0.5)

    def outputs(self, z, data):
        return {"rate": z["log_rate"].exp(), "gaps": torch.stack([data["y"] - z["log_rate"], data["y"]], -1)}


class SharedRate(Rate):
    def latents(self, schema):
        return {"log_rate": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, 0.5).log_prob(z["log_rate"])


def assert_lognormal(found, mean, variance):
    rate = np.exp(mean + variance / 2)
    sd = rate * np.sqrt(np.expm1(variance))
    assert (np.abs(found["rate_mean"] - rate) < 0.2 * sd).all()
    assert (np.abs(found["rate_sd"] / sd - 1) < 0.2).all()
    assert (np.abs(found["gaps[0]_mean"] - (Y.numpy() - mean)) < 0.2 * variance**0.5).all()
    assert found["gaps[1]_mean"].to_numpy() == pytest.approx(Y.numpy()) and (found["gaps[1]_sd"] < 1e-6).all()


def test_a_units_outputs_are_summarised_over_its_corrected_draws():
    posterior = ivi.fit(Rate(), {"y": Y}, correction="none", learning_rate=1e-6, **QUICK)
    found = posterior.predict({"y": Y}, correct="importance", draws=2)
    assert_lognormal(found, Y.numpy() / 2, 0.125)
    assert list(found.filter(like="_draw")) == ["log_rate_draw0", "log_rate_draw1"]


def test_outputs_of_shared_latents_stand_beside_the_predictions():
    found = ivi.fit(SharedRate(), {"y": Y}, correction="imh", **QUICK).predict({"y": Y})
    assert_lognormal(found, float(Y.sum()) / 10, 0.025)
    assert "mean" in found


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (Y, "a dict of tensors"),
        ({"log_rate": Y}, "name of a latent"),
        ({"rate": Y[:2]}, "9 rows on its first"),
    ],
)
def test_faulty_outputs_are_named(outputs, message):
    model = type("Faulty", (Rate,), {"outputs": lambda self, z, data: outputs})()
    with pytest.raises(ivi.InclusiveVIError, match=message):
        target = Target(model, Rows({"y": Y}).schema())
        output_columns(target, target.space, Y[None, :, None], {"y": Y})
