import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, Distribution, Independent, Poisson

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


def test_large_counts_in_a_pyro_model():
    pyro = pytest.importorskip("pyro")

    def program(y):
        rate = pyro.sample("rate", pyro.distributions.HalfCauchy(1.0).mask(False))
        pyro.sample("y", pyro.distributions.Poisson(rate), obs=y)

    _, terms = ivi.from_pyro(program, COUNTS).pointwise({"rate": RATE["rate"][None]})
    assert terms["y"][0].numpy() == pytest.approx(EXACT, abs=1e-6)
