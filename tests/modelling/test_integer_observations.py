import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, Poisson

import inclusive_vi as ivi

COUNTS = torch.tensor([3_000_001, 2_998_000, 3_002_500])
RATE = {"rate": torch.tensor(3e6, dtype=torch.float64)}
EXACT = stats.poisson(3e6).logpmf(COUNTS.numpy())


def log_likelihood(distribution, y):
    class Given(ivi.Model):
        def predictive(self, z, data):
            return distribution

    return Given().log_likelihood(RATE, {"y": y}).numpy()


def test_large_counts_keep_double_precision():
    assert log_likelihood(Poisson(RATE["rate"]), COUNTS) == pytest.approx(EXACT, abs=1e-6)
    together = Independent(Poisson(RATE["rate"].expand(3)), 1)
    assert log_likelihood(together, COUNTS[None]) == pytest.approx(EXACT.sum(), abs=1e-6)


def test_distributions_that_index_still_get_integers():
    logs = torch.tensor([0.25, 0.75]).log()

    class Lookup(Distribution):
        def log_prob(self, value):
            return logs[value]

    for distribution in (Lookup(validate_args=False), Categorical(logits=logs)):
        assert log_likelihood(distribution, torch.tensor([1, 0])) == pytest.approx(logs.flip(0).numpy())


class Coin(ivi.Model):
    def latents(self, schema):
        return {"share": ivi.Latent(support=torch.distributions.constraints.unit_interval)}

    def log_prior(self, z):
        return 0 * z["share"]

    def predictive(self, z, data):
        return Bernoulli(z["share"])


def test_booleans_under_a_bernoulli_give_the_beta_posterior():
    tosses = {"y": torch.arange(8) < 5}
    posterior = ivi.fit(Coin(), tosses, compile=False, max_steps=50, correction="imh")
    assert posterior.summary()["mean"].iloc[0] == pytest.approx(0.6, abs=0.02)
    assert posterior.predict(tosses)["probability"][0] == pytest.approx(0.6, abs=0.02)


def test_booleans_that_a_model_hands_to_torch_itself_are_named():
    class Own(Coin):
        def log_likelihood(self, z, data):
            return Bernoulli(z["share"]).log_prob(data["y"])

    with pytest.raises(ivi.InclusiveVIError, match="'y' holds booleans"):
        ivi.fit(Own(), {"y": torch.arange(8) < 5}, compile=False)


def test_large_counts_in_a_pyro_model():
    pyro = pytest.importorskip("pyro")

    def program(y):
        rate = pyro.sample("rate", pyro.distributions.HalfCauchy(1.0).mask(False))
        pyro.sample("y", pyro.distributions.Poisson(rate), obs=y)

    _, terms = ivi.from_pyro(program, COUNTS).pointwise({"rate": RATE["rate"][None]})
    assert terms["y"][0].numpy() == pytest.approx(EXACT, abs=1e-6)
