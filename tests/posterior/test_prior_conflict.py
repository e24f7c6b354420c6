"""Power-scaling, on exact draws from conjugate posteriors and on whole fits."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Exponential, Gamma, HalfNormal, LogNormal, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.checks.prior_conflict import conflicting_shifts
from inclusive_vi.cli import main
from inclusive_vi.modelling.rows import Schema
from inclusive_vi.modelling.target import Target
from inclusive_vi.randomness import Noise, seeded

DRAWS = (64, 64)


class WithPrior(ivi.Model):
    def __init__(self, log_prior, **latents):
        super().__init__()
        self.prior, self.unknowns = log_prior, latents

    def latents(self, schema):
        return self.unknowns

    def log_prior(self, z):
        return self.prior(z)

    def predictive(self, z, data):
        raise AssertionError("the check makes no pass over the rows")


def shifts(model, differentiable=True, **draws):
    target = Target(model, Schema())
    target.differentiable = differentiable
    return conflicting_shifts(target, target.space.unconstrain(draws))


def normal_mean(estimate, error, differentiable=True):
    """What is found under N(0, 1) priors, and the exact rate d mean / d power, in posterior sds."""
    estimate, error = (torch.tensor(value, dtype=torch.float64) for value in (estimate, error))

    def mean(power):
        return estimate / (1 + power * error**2)

    sd = (1 + error**-2) ** -0.5
    model = WithPrior(lambda z: Normal(0.0, 1.0).log_prob(z["mu"]).sum(), mu=ivi.Latent(estimate.shape))
    found = shifts(model, differentiable, mu=mean(1) + sd * Noise(0).normal((*DRAWS, *estimate.shape)))
    return found, (mean(1.001) - mean(0.999)) / 0.002 / sd


@pytest.mark.parametrize("differentiable", [True, False])
def test_the_shift_is_the_conjugate_normal_models(differentiable):
    found, exact = normal_mean([114.0, 0.5, -9.0, 11.0, 11.0], [2.0, 1.0, 1.0, 0.07, 0.01], differentiable)
    # The last is as far from the prior as the one before, but too well measured to be moved.
    # The Monte Carlo error of an sd from 4,096 draws is 1.1%.
    assert found == pytest.approx({f"mu[{index}]": float(exact[index]) for index in (0, 2, 3)}, rel=0.05)


def test_the_shift_is_the_conjugate_poisson_models():
    """3,000 events in 10 units of time, under an Exponential(1) prior on the rate. Its log is what is moved."""
    model = WithPrior(
        lambda z: Exponential(1.0).log_prob(z["rate"]), rate=ivi.Latent((), constraints.positive)
    )
    with seeded(0):
        draws = Gamma(torch.tensor(3001.0).double(), 11.0).sample(DRAWS)
    exact = -1 / 11 / torch.tensor(3001.0).polygamma(1).sqrt()
    assert shifts(model, rate=draws) == pytest.approx({"rate": float(exact)}, rel=0.05)


@pytest.mark.parametrize("error", [0.01, 0.3, 1.0, 3.0, 1e3])
def test_data_that_the_prior_expects_raises_no_alarm(error):
    estimates = (1 + error**2) ** 0.5 * Noise(1).normal((200,))
    assert normal_mean(estimates.tolist(), [error] * 200)[0] == {}


@pytest.mark.parametrize("prior", [HalfNormal(1e3), LogNormal(0.0, 10.0), Gamma(1e-3, 1e-3)])
def test_a_vague_prior_on_a_vague_scale_raises_no_alarm(prior):
    """Two observations with a sum of squares of 2, whose exact posterior is drawn from on a grid."""
    grid = torch.linspace(-5, 12, 20_000, dtype=torch.float64)
    weights = (prior.log_prob(grid.exp()) - grid - (-2 * grid).exp()).softmax(0)
    with seeded(0):
        draws = grid[weights.multinomial(4096, replacement=True)].exp().view(DRAWS)
    model = WithPrior(lambda z: prior.log_prob(z["sd"]), sd=ivi.Latent((), constraints.positive))
    assert shifts(model, sd=draws) == {}


@pytest.mark.parametrize("centred", [True, False])
def test_the_prior_of_group_effects_raises_no_alarm(centred):
    """100 group means, each measured with an sd of 1. The posterior is exact, given the grid for their sd."""
    noise, grid = Noise(2), torch.linspace(0.01, 6, 3000, dtype=torch.float64)[:, None]
    y = (1 + 2.0**2) ** 0.5 * noise.normal((100,))
    weights = Normal(0.0, (1 + grid**2).sqrt()).log_prob(y).sum(1) + HalfNormal(10.0).log_prob(grid[:, 0])
    with seeded(0):
        sd = grid[weights.softmax(0).multinomial(4096, replacement=True)].view(*DRAWS, 1)
    kept = sd**2 / (1 + sd**2)
    effects = kept * y + kept.sqrt() * noise.normal((*DRAWS, 100))

    def log_prior(z):
        groups = Normal(0.0, z["sd"] if centred else 1.0).log_prob(z["effect"]).sum()
        return groups + HalfNormal(10.0).log_prob(z["sd"])

    model = WithPrior(log_prior, sd=ivi.Latent((), constraints.positive), effect=ivi.Latent((100,)))
    assert shifts(model, sd=sd[..., 0], effect=effects if centred else effects / sd) == {}


def test_a_stated_top_level_prior_is_scaled_alone_unless_a_subclass_replaces_it():
    class Wider(ivi.models.HierarchicalLogisticRegression):
        def log_prior(self, z):
            return super().log_prior(z) + 0.5 * z["sigma_beta"] ** 2

    # Coefficients of about 20 hold their sd near 9, far out in its HalfNormal(1) prior.
    points = 0.05 * Noise(3).normal((*DRAWS, 4)) + torch.tensor([20.0, 0.0, 2.2, 0.0])
    schema = Schema(1, {"x": (1,), "y": ()})
    assert list(conflicting_shifts(Target(Wider.__base__(), schema), points)) == ["sigma_beta"]
    assert "sigma_beta" not in conflicting_shifts(Target(Wider(), schema), points)


def test_a_run_says_so_beside_a_verdict_that_stands(tmp_path, capsys):
    random = np.random.default_rng(0)
    age = random.uniform(20, 70, 200)
    table = pd.DataFrame({"age": age, "pressure": 96 + 0.4 * age + 10 * random.normal(size=200)})
    table.to_csv(tmp_path / "pressure.csv", index=False)
    words = f"--model.model LinearRegression --model.model.prior_scale 1 --data.path {tmp_path}/pressure.csv"
    assert not main([*words.split(), "--data.target=pressure", f"--trainer.default_root_dir={tmp_path}/run"])
    assert "Trusted: every check passed.\nThe prior fights the data: it pulls" in capsys.readouterr().out
    diagnostics = ivi.load(tmp_path / "run").diagnostics()
    assert diagnostics.trusted and "beta[intercept] down" in diagnostics.prior_conflict
    assert json.loads((tmp_path / "run/metrics.json").read_text())["prior_conflict"] in str(diagnostics)
    page = (tmp_path / "run/report.html").read_text()
    assert "The prior fights the data" in page and "beyond every made-up table in: mean" in page
    with pytest.warns(ivi.InclusiveVIWarning, match="prior fights"):
        ivi.fit(ivi.models.LinearRegression(prior_scale=1), ivi.Table(table, target="pressure"))
    assert (
        ivi.fit("LinearRegression", ivi.Table(table, target="pressure")).diagnostics().prior_conflict is None
    )
