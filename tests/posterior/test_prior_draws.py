"""`sample_prior`, against the distributions that the models state."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.models import Formula
from tests.models.formula.cases import CLASSES, simulated

TABLE = simulated(40, 4)
ROWS = {"y": torch.zeros(5, dtype=torch.float64)}


def follows(values, distribution):
    return stats.kstest(np.asarray(values), distribution.cdf).pvalue > 1e-4


def test_a_formulas_draws_follow_its_priors():
    priors = {"centred_intercept": "student_t(3, 100, 5)", "age": "laplace(1, 2)", "sigma": "half_cauchy(7)"}
    priors |= {"sd": "normal(1, 2)", "years|clinic": "gamma(2, 3)", "cor": "lkj(3)"}
    model = Formula("pressure ~ age + years + (age + years | clinic)", priors=priors)
    z = ivi.sample_prior(model, TABLE, 4000)
    x = torch.tensor(TABLE.assign(one=1)[["one", "age", "years"]].to_numpy())
    left = TABLE.years.std(ddof=0) * (1 - TABLE.years.corr(TABLE.age) ** 2) ** 0.5
    effects = torch.stack(
        [z[f"{name}|clinic"][:, int(TABLE.clinic[0][1:])] for name in ("intercept", "age", "years")], 1
    )
    assert follows(z["beta"] @ x.mean(0), stats.t(3, 100, 5)) and follows(
        z["beta"][:, 1], stats.laplace(1, 2)
    )
    assert follows(z["beta"][:, 2], stats.norm(0, 2.5 * TABLE.pressure.std(ddof=0) / left))
    assert follows(z["sd"][:, 0], stats.truncnorm(-0.5, np.inf, 1, 2)) and follows(
        z["sd"][:, 2], stats.gamma(2, scale=1 / 3)
    )
    assert all(follows(each, stats.beta(3.5, 3.5, -1, 2)) for each in z["cor"].T)
    assert follows(z["sigma"], stats.halfcauchy(0, 7)) and follows(effects[:, 1] / z["sd"][:, 1], stats.norm)
    assert follows((z["y"][:, 0] - (z["beta"] + effects) @ x[0]) / z["sigma"], stats.norm)
    assert not hasattr(model, "unit") and z.plot().axes[-1].get_xlabel() == "pressure"


def test_cutpoints_are_sorted_draws():
    z = ivi.sample_prior(Formula("grade ~ age", classes=CLASSES, priors={"cutpoints": "normal(1, 2)"}), TABLE)
    assert (z["cutpoints"].diff() > 0).all() and follows(z["cutpoints"].flatten(), stats.norm(1, 2))
    assert z["y"].shape == (1000, 40) and set(z["y"].unique().tolist()) == {0, 1, 2, 3}


class Funnel(ivi.Model):
    """Its terms are out of order, one is cut off by a support, and the rows have latents of their own."""

    def latents(self, schema):
        positive = ivi.Latent(support=constraints.positive)
        return {
            "effect": ivi.Latent((2,)),
            "scale": positive,
            "rate": positive,
            "own": ivi.Latent(per_row=True),
        }

    def log_prior(self, z):
        below = Normal(0.0, z["scale"].sqrt()).log_prob(z["effect"]).sum() + Gamma(2.0, z["rate"]).log_prob(
            z["scale"]
        )
        return below + Normal(0.0, 3.0).log_prob(z["rate"])

    def log_row_prior(self, z, data):
        return Normal(z["effect"][0], 2.0).log_prob(z["own"])

    def predictive(self, z, data):
        return Normal(z["own"], 0.5)


def test_a_users_hierarchy_is_drawn_exactly():
    z = ivi.sample_prior(Funnel(), ROWS)
    assert follows(z["rate"], stats.halfnorm(0, 3)) and follows(z["scale"] * z["rate"], stats.gamma(2))
    assert follows((z["effect"] / z["scale"].sqrt()[:, None]).flatten(), stats.norm)
    assert follows((z["own"] - z["effect"][:, :1]).flatten(), stats.norm(0, 2))
    assert follows((z["y"] - z["own"]).flatten(), stats.norm(0, 0.5))


class Tilted(ivi.Model):
    """A term by hand moves the prior to N(2, 1)."""

    def latents(self, schema):
        return {"mean": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, 1.0).log_prob(z["mean"]) + 2 * z["mean"]

    def predictive(self, z, data):
        return Normal(z["mean"], 1.0)


def test_a_prior_written_by_hand_is_fitted():
    assert follows(ivi.sample_prior(Tilted(), ROWS)["y"][:, 0], stats.norm(2, 2**0.5))


def test_a_generative_model_simulates_its_rows():
    z = ivi.sample_prior(ivi.models.ProbabilisticPCA(size=2), {"x": torch.randn(6, 3)}, 100)
    (latent,) = set(z) - {"x"}
    assert z["x"].shape == (100, 6, 3) and follows(z[latent].flatten(), stats.norm)


def test_what_has_no_prior_to_draw_is_refused_by_name():
    class Penalised(Funnel):
        def log_row_prior(self, z, data):
            return super().log_row_prior(z, data) - z["own"].abs()

    with pytest.raises(ivi.InclusiveVIError, match="the prior of Penalised"):
        ivi.sample_prior(Penalised(), ROWS)
    with pytest.raises(ivi.InclusiveVIError, match="cannot draw from a function"):
        ivi.sample_prior(lambda z: -z["x"].square())
